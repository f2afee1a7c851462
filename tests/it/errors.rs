//! berthgate's own statuses, for malformed requests and for failing backends.

use crate::support::{Backend, Driver, Pairing, Proxy, one_route, pause, request, vacant_address};

across!([usual, h10_to_h1, pingora]: an_unreachable_backend_gives_502_without_its_address);
across!([h1_to_h1, h2_to_h1, h1_to_h1_pingora, h2_to_h1_pingora]: a_broken_answer_gives_502);
across!([usual, pingora]:
    a_slow_answer_gives_504_and_is_not_retried,
    a_stalled_body_is_cut,
    a_cut_body_does_not_look_whole,
);
across!([usual]: the_response_timeout_begins_when_the_upload_ends, the_response_timeout_ends_with_the_head);
across!([h1_to_h1, h2_to_h1, h2_to_h2]: a_request_may_not_repeat_its_length);

both_drivers!(a_head_may_have_up_to_64_kib,);

#[tokio::test]
async fn malformed_requests_reach_no_backend() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let heads = [
        "nonsense",
        "\x16\x03\x01\x02\0\x01",
        "GET / HTTP/1.1",
        "GET / HTTP/1.1\r\nHost: a.test\r\nHost: b.test",
        "GET / HTTP/1.1\r\nHost: a.test/x",
        "GET / HTTP/1.1\r\nHost: user@a.test",
        "GET / HTTP/1.1\r\nHost: a b",
        "GET admin/x HTTP/1.1\r\nHost: a.test",
        "GET /a b HTTP/1.1\r\nHost: a.test",
        "GET /a\0b HTTP/1.1\r\nHost: a.test",
        "G(T / HTTP/1.1\r\nHost: a.test",
        "GET / HTTP/1.1\r\nHost: a.test\r\nX-A : 1",
        "GET / HTTP/1.1\r\nHost: a.test\r\nno colon",
        "GET / HTTP/1.1\r\nHost: a.test\r\nX-A: 1\r\n folded",
        "GET / HTTP/1.1\r\nHost: a.test\r\nX-A: 1\r2",
        "GET / HTTP/1.1\r\nHost: a.test\r\nX-A: 1\x002",
    ];
    for head in heads {
        let response = proxy.connect().await.exchange(format!("{head}\r\n\r\n")).await;
        assert_eq!(response.outcome(), (400, "http_request_error"), "{head:?}");
    }
    assert_eq!(backend.count(), 0);
    proxy.assert_counted(&[("code", "400")], heads.len()).await;
}

#[tokio::test]
async fn ambiguous_framing_closes_the_connection() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    for (framing, body) in [
        ("Content-Length: 5\r\nTransfer-Encoding: chunked", "0\r\n\r\n"),
        ("Transfer-Encoding: chunked\r\nContent-Length: 5", "0\r\n\r\n"),
        ("Content-Length: 1\r\nContent-Length: 2", "ab"),
        ("Content-Length: 2\r\nContent-Length: 2", "ab"),
        ("Content-Length: 2, 2", "ab"),
        ("Content-Length: 1, 2", "ab"),
        ("Content-Length: +2", "ab"),
        ("Content-Length: -1", ""),
        ("Content-Length: 0x2", "ab"),
        ("Content-Length: 99999999999999999999999", ""),
        ("Transfer-Encoding: gzip, chunked", "0\r\n\r\n"),
        ("Transfer-Encoding: identity", ""),
        ("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", "0\r\n\r\n"),
        ("Transfer-Encoding: chunked", "zz\r\nab\r\n0\r\n\r\n"),
        ("Transfer-Encoding: chunked", "1\r\nabc\r\n0\r\n\r\n"),
        ("Transfer-Encoding: chunked", "fffffffffffffffffff\r\nab\r\n0\r\n\r\n"),
    ] {
        let mut client = proxy.connect().await;
        let bytes = [request("POST /", &[framing], body.as_bytes()), request("GET /next", &[], b"")].concat();
        assert_eq!(client.exchange(bytes).await.outcome(), (400, "http_request_error"), "{framing:?} {body:?}");
        assert_eq!(client.rest().await, b"", "{framing:?} {body:?}");
    }
    let old = "POST / HTTP/1.0\r\nHost: app.test\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n";
    assert_eq!(proxy.connect().await.exchange(old).await.status(), 400);
    assert_eq!(backend.count(), 0);
}

async fn a_head_may_have_up_to_64_kib(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    for (target, header, status) in [(60_000, 1, 200), (1, 60_000, 200), (70_000, 1, 414), (1, 70_000, 431)] {
        let (start, line) = (format!("GET /{}", "t".repeat(target)), format!("X-Large: {}", "h".repeat(header)));
        assert_eq!(proxy.send(&start, &[&line], b"").await.status(), status, "target {target}, header {header}");
    }
    assert_eq!(backend.count(), 2);
}

#[tokio::test]
async fn connect_gets_405() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let response =
        proxy.send(&format!("CONNECT {}", backend.address), &[&format!("Host: {}", backend.address)], b"").await;
    assert_eq!((response.outcome(), backend.connections()), ((405, "http_request_denied"), 0));
    assert_eq!(proxy.logged("method", "CONNECT").await["status"], 405);
}

async fn an_unreachable_backend_gives_502_without_its_address(pairing: Pairing) {
    let address = vacant_address();
    let proxy = pairing.start(&[address], "", "").await;
    let mut client = proxy.client();
    for (start, body) in [("GET /?secret", ""), ("GET /?secret", ""), ("POST /?secret", "order")] {
        let response = client.send(start, &[], body.as_bytes()).await;
        assert_eq!(response.outcome(), (502, "connection_refused"));
        let shown = format!("{:?} {}", response.headers, response.text());
        assert!(!shown.contains(&address.ip().to_string()) && !shown.contains("Pingora"), "{shown}");
    }
    assert_eq!(proxy.logged("status", 502).await["error"], "connection_refused");
    assert!(!proxy.diagnostics().contains("secret"));
}

async fn a_broken_answer_gives_502(pairing: Pairing) {
    for (reply, cause) in [
        ("", "connection_terminated"),
        ("HTTP/1.1 200 OK\r\nContent-", "connection_terminated"),
        ("SSH-2.0-OpenSSH\r\n\r\n", "http_protocol_error"),
        ("HTTP/1.1 2000 OK\r\n\r\n", "http_protocol_error"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab", "http_protocol_error"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1, 2\r\n\r\nab", "http_protocol_error"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", "http_protocol_error"),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n", "http_protocol_error"),
        ("HTTP/1.1 200 OK\r\nContent-Length: many\r\n\r\nab", "http_protocol_error"),
        (
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
            "http_protocol_error",
        ),
    ] {
        let backend = Backend::scripted(move |_| (reply.into(), true)).await;
        let proxy = pairing.start(&[backend.address], "", "").await;
        assert_eq!(proxy.client().get("/").await.outcome(), (502, cause), "{reply:?}");
    }
}

async fn a_slow_answer_gives_504_and_is_not_retried(pairing: Pairing) {
    let backends = [pairing.echo().await, pairing.echo().await];
    let servers = backends.each_ref().map(|backend| backend.address);
    let proxy = pairing.start(&servers, "", "timeouts: {response: 200ms}").await;
    for (method, path, body) in [("GET", "/hold/get", ""), ("PUT", "/hold/put", "order")] {
        let response = proxy.client().send(&format!("{method} {path}"), &[], body.as_bytes()).await;
        assert_eq!(response.outcome(), (504, "http_response_timeout"), "{method}");
        assert_eq!(proxy.logged("path", path).await["tries"], 1);
    }
}

async fn the_response_timeout_begins_when_the_upload_ends(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {response: 1s}").await;
    let mut client = proxy.client();
    let mut call = client.open("POST /", &[]).await;
    call.send("slow ").await;
    pause(1300).await;
    call.send("upload").await;
    call.end(&[]).await;
    assert_eq!(call.finish().await.text(), "slow upload");
}

async fn the_response_timeout_ends_with_the_head(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {response: 1s}").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &[]).await;
    pause(1300).await;
    origin.send("late").await;
    origin.end(&[]).await;
    assert_eq!(call.finish().await.text(), "late");
}

async fn a_stalled_body_is_cut(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {idle: 300ms}").await;
    let mut client = proxy.client();
    for headers in [&["Content-Length: 10"][..], &[]] {
        let mut call = client.begin("GET /", &[]).await;
        let mut origin = requests.next().await;
        origin.respond(200, headers).await;
        origin.send("half").await;
        assert_eq!(call.take(4).await, b"half");
        assert!(call.receiver.take(1).await.is_err() && call.is_cut().await, "{headers:?}");
        origin.wait_until_abandoned().await;
    }
}

async fn a_cut_body_does_not_look_whole(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for (path, headers) in [("/sized", &["Content-Length: 10"][..]), ("/streamed", &[])] {
        let mut call = client.begin(&format!("GET {path}"), &[]).await;
        let mut origin = requests.next().await;
        origin.respond(200, headers).await;
        origin.send("half").await;
        assert_eq!(call.take(4).await, b"half");
        drop(origin);
        assert!(call.receiver.take(1).await.is_err() && call.is_cut().await, "{path}");
        let line = proxy.logged("path", path).await;
        assert!(line["error"] == "http_response_incomplete" && line["tries"] == 1, "{line}");
    }
    assert_eq!(backend.count(), 2, "a response that has begun is not retried");
}

async fn a_request_may_not_repeat_its_length(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.open("POST /", &["Content-Length: 2", "Content-Length: 2"]).await;
    assert_eq!(call.head().await.outcome(), (400, "http_request_error"));
    assert_eq!(backend.count(), 0);
}
