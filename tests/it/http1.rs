//! HTTP/1 connections, and every framing of a response.

use crate::support::{Backend, Driver, Pairing, Proxy, chunked, one_route, pause, request};

across!([http10, h10_to_h1_pingora, h10_to_h2_pingora]: http10_clients_never_get_chunks);

both_drivers!(
    pipelined_requests_of_every_kind_are_answered_in_order,
    connection_close_is_honoured,
    http10_closes_unless_asked_to_keep_alive,
    a_request_shorter_than_the_http2_preface_is_answered,
    every_response_framing_is_relayed,
    responses_without_a_body_keep_both_connections,
    a_status_that_has_no_body_announces_none,
    interim_responses_come_before_the_final_one,
    a_cut_response_does_not_look_whole,
    surplus_bytes_from_a_backend_reach_no_client,
);

async fn pipelined_requests_of_every_kind_are_answered_in_order(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "path: /in")).await;
    let round = [
        (request("GET /in", &[], b""), 200, ""),
        (request("POST /in", &[], b"sized"), 200, "sized"),
        (request("POST /in", &["Transfer-Encoding: chunked"], &chunked(b"in chunks", 4)), 200, "in chunks"),
        (request("GET /out", &[], b""), 404, ""),
        (request("PUT /in", &[], b"GET / HTTP/1.1\r\n\r\n"), 200, "GET / HTTP/1.1\r\n\r\n"),
    ];
    let mut client = proxy.connect().await;
    client.send(round.iter().flat_map(|(bytes, ..)| bytes.clone()).collect::<Vec<_>>().repeat(3)).await;
    for (_, status, body) in round.iter().cycle().take(15) {
        let response = client.response().await.unwrap();
        assert!(response.status() == *status && (*status == 404 || response.text() == *body), "{response:?}");
    }
    assert_eq!(backend.count(), 12);
}

#[tokio::test]
async fn a_request_may_arrive_byte_by_byte() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    for byte in request("POST /", &[], b"slow") {
        client.send([byte]).await;
        pause(1).await;
    }
    assert_eq!(client.response().await.unwrap().text(), "slow");
}

async fn connection_close_is_honoured(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    assert!(!client.get("/").await.closes());
    assert!(client.exchange(request("GET /", &["Connection: close"], b"")).await.closes());
    assert_eq!(client.rest().await, b"");
    assert_eq!((proxy.get("/").await.status(), backend.connections()), (200, 1));
}

async fn http10_closes_unless_asked_to_keep_alive(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    let kept = client.exchange("GET / HTTP/1.0\r\nHost: app.test\r\nConnection: keep-alive\r\n\r\n").await;
    assert!(kept.header("connection").unwrap().eq_ignore_ascii_case("keep-alive"));
    assert_eq!(client.exchange("POST / HTTP/1.0\r\nHost: app.test\r\nContent-Length: 2\r\n\r\nhi").await.text(), "hi");
    assert_eq!(client.rest().await, b"");
}

async fn http10_clients_never_get_chunks(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut call = proxy.client().begin("GET /", &["Connection: keep-alive"]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &[]).await;
    for piece in ["he", "ll", "o"] {
        origin.send(piece).await;
    }
    origin.end(&[]).await;
    let response = call.finish().await;
    assert_eq!((response.header("transfer-encoding"), &*response.text()), (None, "hello"));
}

async fn a_request_shorter_than_the_http2_preface_is_answered(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    assert_eq!(proxy.connect().await.exchange("PUT / HTTP/1.0\r\n\r\n").await.backend(), backend.address);
    let seen = backend.last();
    assert!(seen.line.ends_with("1.0") || seen.header("host").is_some(), "HTTP/1.1 needs a Host: {seen:?}");
}

#[tokio::test]
async fn a_client_that_half_closes_gets_its_response() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    client.send(request("POST /", &[], b"bye")).await;
    client.half_close().await;
    assert_eq!(client.response().await.unwrap().text(), "bye");
}

async fn every_response_framing_is_relayed(driver: Driver) {
    const REPLIES: [(&str, bool); 8] = [
        ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello", false),
        ("HTTP/1.1 200 \r\ncontent-length:5\r\n\r\nhello", false),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n003;ext=1\r\nllo\r\n0\r\n\r\n", false),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n5\r\nhello\r\n0\r\nX-Sum: 1\r\n\r\n", false),
        ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\nConnection: close\r\n\r\nhello", true),
        ("HTTP/1.1 200 OK\r\n\r\nhello", true),
        ("HTTP/1.0 200 OK\r\n\r\nhello", true),
        ("HTTP/1.0 200 OK\r\nContent-Length: 5\r\n\r\nhello", true),
    ];
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let (mut client, mut kept) = (proxy.connect().await, None);
    for (piece, (reply, close)) in [1000, 7].into_iter().flat_map(|piece| REPLIES.map(|reply| (piece, reply))) {
        client.send(request("GET /", &[], b"")).await;
        let mut origin = if let Some(origin) = kept { origin } else { incoming.next().await };
        origin.request().await.unwrap_or_else(|error| panic!("no request before {reply:?}: {error}"));
        for bytes in reply.as_bytes().chunks(piece) {
            origin.send(bytes).await;
            pause(1).await;
        }
        kept = (!close).then_some(origin);
        let response = client.response().await.unwrap_or_else(|error| panic!("{reply:?}: {error}"));
        assert_eq!((response.status(), &*response.text()), (200, "hello"), "{reply:?}");
        if response.closes() {
            assert!(close, "{reply:?} cost the client its connection");
            client = proxy.connect().await;
        }
    }
}

async fn responses_without_a_body_keep_both_connections(driver: Driver) {
    let backend = Backend::scripted(|request| {
        let reply = match request.target() {
            "/sized" => "200 OK\r\nContent-Length: 1234",
            "/chunked" => "200 OK\r\nTransfer-Encoding: chunked",
            "/204" => "204 No Content",
            _ => "304 Not Modified\r\nContent-Length: 1234",
        };
        (format!("HTTP/1.1 {reply}\r\n\r\n").into(), false)
    })
    .await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    for (start, status) in [("HEAD /chunked", 200), ("GET /204", 204), ("GET /304", 304), ("HEAD /sized", 200)] {
        let response = client.exchange(request(start, &[], b"")).await;
        assert!(response.line.starts_with(&format!("HTTP/1.1 {status}")), "{start}: {response:?}");
    }
    assert_eq!(client.exchange(request("HEAD /sized", &[], b"")).await.header("content-length"), Some("1234"));
    assert_eq!(backend.connections(), 1);
}

async fn a_status_that_has_no_body_announces_none(driver: Driver) {
    for framing in ["Content-Length: 5", "Transfer-Encoding: chunked"] {
        let reply =
            format!("HTTP/1.1 103 Early Hints\r\n{framing}\r\n\r\nHTTP/1.1 204 No Content\r\n{framing}\r\n\r\n");
        let backend = Backend::scripted(move |_| (reply.clone().into(), false)).await;
        let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
        let mut client = proxy.connect().await;
        for (response, status) in [(client.get("/").await, 103), (client.response().await.unwrap(), 204)] {
            let announced = ["content-length", "transfer-encoding"].map(|name| response.header(name));
            assert_eq!((response.status(), announced), (status, [None, None]), "{framing}");
        }
    }
}

async fn interim_responses_come_before_the_final_one(driver: Driver) {
    let reply = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
    let backend = Backend::scripted(move |_| (reply.into(), false)).await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    for _ in 0..2 {
        let hints = client.get("/").await;
        assert_eq!((hints.status(), hints.header("link")), (103, Some("</a.css>")));
        assert_eq!(client.response().await.unwrap().text(), "ok");
    }
    assert_eq!(client.exchange("GET / HTTP/1.0\r\nHost: app.test\r\n\r\n").await.status(), 200);
}

async fn a_cut_response_does_not_look_whole(driver: Driver) {
    for rest in [
        "Content-Length: 10\r\n\r\nhello",
        "Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n",
        "Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\nzz\r\n\r\n",
    ] {
        let backend = Backend::scripted(move |_| (format!("HTTP/1.1 200 OK\r\n{rest}").into(), true)).await;
        let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
        match proxy.begin("/").await.response().await {
            Ok(response) => assert_eq!(response.status(), 502, "{rest:?}"),
            Err(error) => assert_ne!(error.kind(), std::io::ErrorKind::TimedOut, "{rest:?}"),
        }
    }
}

async fn surplus_bytes_from_a_backend_reach_no_client(driver: Driver) {
    let reply = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nmineHTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray";
    let backend = Backend::scripted(move |_| (reply.into(), false)).await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    for _ in 0..3 {
        let response = client.get("/").await;
        assert_eq!((response.method(), &*response.text()), ("HTTP/1.1", "mine"));
    }
}
