//! Bodies stream in both directions.

use std::time::Duration;

use tokio::time::sleep;

use crate::support::{Backend, Driver, H2Client, Proxy, chunked, noise, one_route, request};

both_drivers!(
    a_download_reaches_the_client_before_it_ends,
    each_event_of_a_stream_arrives_before_the_next_is_sent,
    a_client_that_leaves_frees_the_backend,
    a_client_that_falls_behind_gets_all_and_both_connections_are_kept,
    a_download_that_is_cut_while_its_client_is_behind_does_not_look_whole,
    a_client_that_leaves_while_it_is_behind_frees_the_backend,
);

#[tokio::test]
async fn bodies_of_any_size_arrive_whole() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let (mut client, http2) = (proxy.connect().await, H2Client::connect(proxy.address).await);
    for size in [1, 4096, 16_385, 65_536, 65_537, 1_000_003, 12 << 20] {
        let body = noise(size);
        assert!(client.exchange(request("POST /", &[], &body)).await.body == body, "{size} bytes with a length");
        let chunks = request("POST /", &["Transfer-Encoding: chunked"], &chunked(&body, 30_000));
        assert!(client.exchange(chunks).await.body == body, "{size} bytes in chunks");
        assert!(http2.call("POST", "http://app.test/", &[], &body).await.body == body, "{size} bytes over HTTP/2");
    }
}

#[tokio::test]
async fn an_upload_reaches_the_backend_before_it_ends() {
    let piece = noise(200_000);
    for (framing, first) in [("Content-Length: 9000000", ""), ("Transfer-Encoding: chunked", "800000\r\n")] {
        let (backend, mut incoming) = Backend::manual().await;
        let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
        let mut client = proxy.connect().await;
        let send = client.send(request("PUT /", &[framing], &[first.as_bytes(), &piece].concat()));
        let receive = async {
            let mut origin = incoming.next().await;
            origin.head().await.unwrap();
            (origin.take(150_000).await, origin)
        };
        let ((), (received, _origin)) = tokio::join!(send, receive);
        assert!(received.is_ok(), "{framing}: {received:?}");
    }
}

async fn a_download_reaches_the_client_before_it_ends(driver: Driver) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.begin("/").await;
    let mut origin = incoming.next().await;
    origin.request().await.unwrap();
    origin.send("HTTP/1.1 200 OK\r\nContent-Length: 3000010\r\n\r\nfirst").await;
    assert_eq!(client.head().await.unwrap().status(), 200);
    assert_eq!(client.take(5).await.unwrap(), b"first");
    for piece in [noise(3_000_000), noise(5)] {
        let ((), received) = tokio::join!(origin.send(&piece), client.take(piece.len()));
        assert!(received.unwrap() == piece);
    }
}

async fn each_event_of_a_stream_arrives_before_the_next_is_sent(driver: Driver) {
    for options in ["", "compress: true"] {
        let (backend, mut incoming) = Backend::manual().await;
        let proxy = driver.start(&one_route(&[backend.address], "", options)).await;
        let mut client = proxy.connect().await;
        client.send(request("GET /events", &["Accept-Encoding: gzip"], b"")).await;
        let mut origin = incoming.next().await;
        origin.request().await.unwrap();
        origin.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n").await;
        assert_eq!(client.head().await.unwrap().header("content-encoding"), None);
        for n in 0..5 {
            origin.send(format!("9\r\ndata: {n}\n\n\r\n")).await;
            let mut event = Vec::new();
            while event.len() < 9 {
                event.extend(client.chunk().await.unwrap().unwrap());
            }
            assert_eq!(event, format!("data: {n}\n\n").as_bytes());
        }
    }
}

#[tokio::test]
async fn expect_gets_one_100_and_keeps_the_connection() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    for _ in 0..2 {
        assert_eq!(
            client.exchange(request("PUT /", &["Expect: 100-continue", "Content-Length: 4"], b"")).await.status(),
            100
        );
        let response = client.exchange("body").await;
        assert_eq!((response.status(), &*response.text(), response.closes()), (200, "body", false));
    }
}

#[tokio::test]
async fn a_refused_request_gets_no_100() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "max_body: 1KiB")).await;
    let response = proxy.send("PUT /", &["Expect: 100-continue", "Content-Length: 5000"], b"").await;
    assert_eq!((response.status(), backend.count()), (413, 0));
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

#[tokio::test]
async fn a_cut_upload_does_not_look_whole() {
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

async fn a_client_that_leaves_frees_the_backend(driver: Driver) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let client = proxy.begin("/abandoned").await;
    let mut origin = incoming.next().await;
    origin.request().await.unwrap();
    drop(client);
    assert_eq!(origin.rest().await, b"");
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
