//! Bodies stream in both directions.

use std::time::Duration;

use tokio::time::sleep;

use crate::support::{Backend, Driver, Pairing, Protocol, Proxy, noise, one_route, request};

across!([usual, http10, h2_to_h2_tls]: bodies_of_any_size_arrive_whole);
across!([usual, http10]: an_upload_reaches_the_backend_before_it_ends, a_cut_upload_does_not_look_whole);
across!([usual, http10, pingora]:
    a_download_reaches_the_client_before_it_ends,
    each_event_of_a_stream_arrives_before_the_next_is_sent,
);
across!([usual, pingora]: a_client_that_leaves_frees_the_backend, a_response_to_head_has_a_length_and_no_body);
across!([usual, tls]:
    an_early_response_arrives_although_the_backend_has_stopped_reading,
    an_early_response_arrives_although_the_backend_has_ended_the_upload,
);
across!([h2_to_h1, h2_to_h2]: a_reset_without_an_error_does_not_complete_an_upload);
across!([h1_to_h2, h2_to_h2, h1_to_h2_pingora]: a_reset_without_an_error_does_not_complete_a_download);

both_drivers!(
    a_client_that_falls_behind_gets_all_and_both_connections_are_kept,
    a_download_that_is_cut_while_its_client_is_behind_does_not_look_whole,
    a_client_that_leaves_while_it_is_behind_frees_the_backend,
);

async fn bodies_of_any_size_arrive_whole(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for size in [1, 4096, 16_385, 65_536, 65_537, 1_000_003, 12 << 20] {
        let body = noise(size);
        for &framing in pairing.framings() {
            assert!(client.upload("POST /", &[], framing, &body).await.body == body, "{size} bytes, {framing:?}");
        }
    }
    assert_eq!(backend.connections(), 1);
    if pairing.client != Protocol::Http10 {
        assert_eq!(client.connections, 1);
    }
}

async fn an_upload_reaches_the_backend_before_it_ends(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let piece = noise(200_000);
    for &framing in pairing.framings() {
        let mut call = client.begin_upload("PUT /", &[], framing, 9_000_000).await;
        let receive = async {
            let mut origin = requests.next().await;
            assert!(origin.take(piece.len()).await == piece, "{framing:?}");
        };
        tokio::join!(call.send(&piece), receive);
    }
}

#[tokio::test]
async fn a_chunk_reaches_the_backend_before_it_ends() {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    let begun = [&b"800000\r\n"[..], &noise(200_000)].concat();
    let receive = async {
        let mut origin = incoming.next().await;
        origin.head().await.unwrap();
        origin.take(150_000).await.unwrap();
        origin
    };
    tokio::join!(client.send(request("PUT /", &["Transfer-Encoding: chunked"], &begun)), receive);
}

async fn a_download_reaches_the_client_before_it_ends(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &["Content-Length: 3000010"]).await;
    origin.send("first").await;
    assert_eq!(call.head().await.status(), 200);
    assert_eq!(call.take(5).await, b"first");
    let long = noise(3_000_000);
    let ((), received) = tokio::join!(origin.send(&long), call.take(long.len()));
    assert!(received == long);
    origin.send("final").await;
    origin.end(&[]).await;
    assert_eq!(call.finish().await.text(), "final");
}

async fn a_response_to_head_has_a_length_and_no_body(pairing: Pairing) {
    let backend = pairing.scripted(|mut origin| async move {
        origin.sender.head(200, &["Content-Length: 1234"], true).await.ok()?;
        Some(origin)
    });
    let backend = backend.await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for _ in 0..2 {
        let response = client.send("HEAD /", &[], b"").await;
        assert_eq!((response.status(), response.all("content-length"), response.body.len()), (200, vec!["1234"], 0));
    }
    assert_eq!((client.connections, backend.connections()), (1, 1));
}

async fn each_event_of_a_stream_arrives_before_the_next_is_sent(pairing: Pairing) {
    for options in ["", "compress: true"] {
        let (backend, mut requests) = pairing.manual().await;
        let proxy = pairing.start(&[backend.address], "", options).await;
        let mut client = proxy.client();
        let mut call = client.begin("GET /events", &["Accept-Encoding: gzip"]).await;
        let mut origin = requests.next().await;
        origin.respond(200, &["Content-Type: text/event-stream"]).await;
        assert_eq!(call.head().await.header("content-encoding"), None);
        for n in 0..5 {
            let event = format!("data: {n}\n\n");
            origin.send(&event).await;
            assert_eq!(call.take(event.len()).await, event.as_bytes());
        }
    }
}

async fn an_early_response_arrives_although_the_backend_has_stopped_reading(pairing: Pairing) {
    for options in ["", "compress: true"] {
        let (backend, mut requests) = pairing.manual().await;
        let proxy = pairing.start(&[backend.address], "", options).await;
        for &framing in pairing.framings() {
            let mut client = proxy.client();
            let mut call = client.begin_upload("POST /", &["Accept-Encoding: gzip"], framing, 64 << 20).await;
            call.sender.flood().await;
            let mut origin = requests.next().await;
            origin.reply(401, &[], b"no").await;
            let response = call.finish().await;
            assert_eq!((response.outcome(), &*response.text()), ((401, ""), "no"), "{options} {framing:?}");
        }
    }
}

/// The proxy's next write to the backend fails, but the response came first.
async fn an_early_response_arrives_although_the_backend_has_ended_the_upload(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    for &framing in pairing.framings() {
        let mut client = proxy.client();
        let mut call = client.begin_upload("POST /", &[], framing, 64 << 20).await;
        call.sender.flood().await;
        let mut origin = requests.next().await;
        origin.reply(413, &[], b"no").await;
        drop(origin);
        let response = call.finish().await;
        assert_eq!((response.outcome(), &*response.text()), ((413, ""), "no"), "{framing:?}");
    }
}

async fn a_reset_without_an_error_does_not_complete_an_upload(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.open("POST /", &[]).await;
    call.send("half").await;
    let mut origin = requests.next().await;
    assert_eq!(origin.take(4).await, b"half");
    call.sender.reset_without_error();
    assert!(origin.is_cut().await);
}

async fn a_reset_without_an_error_does_not_complete_a_download(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &[]).await;
    origin.send("half").await;
    assert_eq!(call.take(4).await, b"half");
    origin.sender.reset_without_error();
    assert!(call.is_cut().await);
}

#[tokio::test]
async fn an_early_response_ends_an_upload() {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    client.send(request("POST /", &["Content-Length: 50000000"], &noise(1000))).await;
    let mut origin = incoming.next().await;
    origin.head().await.unwrap();
    origin.send("HTTP/1.1 401 Unauthorized\r\nContent-Length: 2\r\n\r\nno").await;
    let response = client.response().await.unwrap();
    assert_eq!((response.status(), &*response.text()), (401, "no"));
    drop(client);

    // The first connection still owes the backend a body, so it must not carry another request.
    let _second = proxy.begin("/second").await;
    assert_eq!(incoming.next().await.request().await.unwrap().target(), "/second");
}

async fn a_cut_upload_does_not_look_whole(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for &framing in pairing.framings() {
        let mut call = client.begin_upload("POST /", &[], framing, 10).await;
        call.send("hello").await;
        let mut origin = requests.next().await;
        assert_eq!(origin.take(5).await, b"hello");
        drop(call);
        assert!(origin.is_cut().await, "{framing:?}");
    }
}

#[tokio::test]
async fn an_upload_that_a_half_close_cuts_gets_no_success() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    for (framing, body) in [("Content-Length: 10", "hello"), ("Transfer-Encoding: chunked", "5\r\nhello\r\n")] {
        let mut client = proxy.connect().await;
        client.send(request("POST /cut", &[framing], body.as_bytes())).await;
        client.half_close().await;
        assert!(!client.rest().await.starts_with(b"HTTP/1.1 200"), "{framing}");
    }
    assert_eq!((proxy.get("/").await.status(), backend.count()), (200, 1));
}

#[tokio::test]
async fn the_unread_body_of_a_refused_request_is_not_a_request() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "path: /in")).await;
    let mut client = proxy.connect().await;
    assert_eq!(client.exchange(request("POST /out", &[], &request("GET /in", &[], b""))).await.status(), 404);
    client.half_close().await;
    assert_eq!((client.rest().await, backend.count()), (Vec::new(), 0));
}

async fn a_client_that_leaves_frees_the_backend(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let call = client.begin("GET /abandoned", &[]).await;
    let mut origin = requests.next().await;
    drop(call);
    origin.wait_until_abandoned().await;
    let line = proxy.logged("path", "/abandoned").await;
    assert!(line["status"] == 499 && line["error"] == "client_closed", "{line}");
}

/// More than the sockets between a backend and a client hold.
const LONG: usize = 24 << 20;
const PAUSE: Duration = Duration::from_millis(100);

fn long_response(length: usize) -> Vec<u8> {
    [format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n").into_bytes(), noise(LONG)].concat()
}

async fn a_client_that_falls_behind_gets_all_and_both_connections_are_kept(driver: Driver) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let (mut client, response) = (proxy.begin("/long").await, long_response(LONG));
    let mut origin = incoming.next().await;
    origin.request().await.unwrap();
    // Each side is the slower one in turn.
    let send = async {
        for piece in response.chunks(LONG / 2 - 1000) {
            origin.send(piece).await;
            sleep(4 * PAUSE).await;
        }
    };
    let receive = async {
        client.head().await.unwrap();
        for piece in response[response.len() - LONG..].chunks(LONG / 4) {
            sleep(PAUSE).await;
            assert!(client.take(piece.len()).await.unwrap() == piece);
        }
    };
    tokio::join!(send, receive);
    assert_eq!(proxy.logged("path", "/long").await["bytes"], LONG);
    client.send(request("GET /next", &[], b"")).await;
    assert_eq!(origin.request().await.unwrap().target(), "/next");
    origin.send("HTTP/1.1 204 No Content\r\n\r\n").await;
    assert_eq!(client.head().await.unwrap().status(), 204);
}

async fn a_download_that_is_cut_while_its_client_is_behind_does_not_look_whole(driver: Driver) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let (mut client, response) = (proxy.begin("/cut").await, long_response(2 * LONG));
    let send = async {
        let mut origin = incoming.next().await;
        origin.request().await.unwrap();
        origin.send(&response).await;
    };
    let receive = async {
        client.head().await.unwrap();
        for _ in 0..11 {
            sleep(PAUSE / 2).await;
            client.take(LONG / 12).await.unwrap();
        }
        assert_eq!(client.rest().await.len(), LONG / 12);
    };
    tokio::join!(send, receive);
    assert_eq!(proxy.logged("path", "/cut").await["error"], "http_response_incomplete");
}

async fn a_client_that_leaves_while_it_is_behind_frees_the_backend(driver: Driver) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let (client, response) = (proxy.begin("/left").await, long_response(2 * LONG));
    let mut origin = incoming.next().await;
    origin.request().await.unwrap();
    tokio::join!(async { _ = origin.write(&response).await }, async {
        sleep(3 * PAUSE).await;
        drop(client);
    });
    assert_eq!(origin.rest().await, b"");
    assert_eq!(proxy.logged("path", "/left").await["error"], "client_closed");
}

/// The upload's last bytes wait in the kernel for the slow backend, while the next request can already be read.
#[tokio::test]
async fn a_long_upload_arrives_whole_with_a_request_pipelined_behind_it() {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    let body = noise(LONG);
    let both = [request("PUT /long", &[], &body), request("GET /next", &[], b"")].concat();
    let receive = async {
        let mut origin = incoming.next().await;
        origin.head().await.unwrap();
        for piece in body.chunks(LONG / 96) {
            sleep(PAUSE / 10).await;
            assert!(origin.take(piece.len()).await.unwrap() == piece);
        }
        origin.send("HTTP/1.1 204 No Content\r\n\r\n").await;
        assert_eq!(origin.request().await.unwrap().target(), "/next");
    };
    tokio::join!(client.send(both), receive);
}
