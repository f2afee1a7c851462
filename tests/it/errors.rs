//! berthgate's own statuses, for malformed requests and for failing backends.

use crate::support::{Backend, Driver, H2Client, Mode, Proxy, one_route, request, vacant_address};

both_drivers!(
    a_head_may_have_up_to_64_kib,
    an_unreachable_backend_gives_502_without_its_address,
    a_broken_answer_gives_502,
    a_slow_answer_gives_504_and_is_not_retried,
    a_stalled_body_is_cut,
);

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

async fn an_unreachable_backend_gives_502_without_its_address(driver: Driver) {
    let address = vacant_address();
    let proxy = driver.start(&one_route(&[address], "", "")).await;
    let (mut http1, http2) = (proxy.connect().await, H2Client::connect(proxy.address).await);
    for response in [http1.get("/?secret").await, http1.get("/?secret").await, http2.get("http://app.test/").await] {
        assert_eq!(response.outcome(), (502, "connection_refused"));
        let shown = format!("{:?} {}", response.headers, response.text());
        assert!(!shown.contains(&address.ip().to_string()) && !shown.contains("Pingora"), "{shown}");
    }
    assert_eq!(proxy.logged("status", 502).await["error"], "connection_refused");
    assert!(!proxy.diagnostics().contains("secret"));
}

async fn a_broken_answer_gives_502(driver: Driver) {
    for (reply, cause) in [
        ("", "connection_terminated"),
        ("HTTP/1.1 200 OK\r\nContent-", "connection_terminated"),
        ("SSH-2.0-OpenSSH\r\n\r\n", "http_protocol_error"),
        ("HTTP/1.1 2000 OK\r\n\r\n", "http_protocol_error"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab", "http_protocol_error"),
        ("HTTP/1.1 200 OK\r\nContent-Length: many\r\n\r\nab", "http_protocol_error"),
        (
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
            "http_protocol_error",
        ),
    ] {
        let backend = Backend::scripted(move |_| (reply.into(), true)).await;
        let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
        assert_eq!(proxy.get("/").await.outcome(), (502, cause), "{reply:?}");
    }
}

async fn a_slow_answer_gives_504_and_is_not_retried(driver: Driver) {
    let backends = [Backend::echo().await, Backend::echo().await];
    backends.iter().for_each(|backend| backend.set(Mode::Hang));
    let proxy =
        driver.start(&one_route(&backends.each_ref().map(|b| b.address), "", "timeouts: {response: 200ms}")).await;
    assert_eq!(proxy.get("/slow").await.outcome(), (504, "http_response_timeout"));
    assert_eq!(proxy.logged("path", "/slow").await["tries"], 1);
}

async fn a_stalled_body_is_cut(driver: Driver) {
    let backend = Backend::scripted(|_| ("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf".into(), false)).await;
    let proxy = driver.start(&one_route(&[backend.address], "", "timeouts: {idle: 300ms}")).await;
    assert!(proxy.begin("/").await.rest().await.ends_with(b"\r\n\r\nhalf"));
}
