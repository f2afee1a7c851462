//! Cleartext HTTP/2 on either side.

use futures_util::future::join_all;

use crate::support::{Backend, Driver, H2Client, Proxy, noise, one_route, vacant_address};

both_drivers!(
    an_http1_backend_gets_a_host_and_one_cookie_line,
    streams_share_a_backend_connection_and_do_not_block_each_other,
    every_framing_of_an_http1_response_arrives_whole,
    a_response_that_breaks_off_resets_its_stream,
    a_stream_passes_a_dead_backend_and_gives_up_on_a_silent_one,
);

async fn an_http1_backend_gets_a_host_and_one_cookie_line(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "when: {cookie: {b: '2'}}")).await;
    let crumbs = [("cookie", "a=1"), ("cookie", "b=2"), ("cookie", "c=3")];
    let response = H2Client::connect(proxy.address).await.call("GET", "http://app.test/x?y", &crumbs, b"").await;
    assert_eq!(response.status(), 200);
    let seen = backend.last();
    assert_eq!(seen.line, "GET /x?y HTTP/1.1");
    assert_eq!((seen.all("host"), seen.all("cookie")), (vec!["app.test"], vec!["a=1; b=2; c=3"]));
}

#[tokio::test]
async fn an_http1_client_reaches_an_h2c_backend() {
    let backend = Backend::h2c().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "protocol: h2c", "")).await;
    assert_eq!(proxy.send("POST /a/../b?c", &[], b"hello").await.text(), "hello");
    let seen = backend.last();
    assert_eq!((&*seen.line, seen.header(":authority")), ("POST /b?c HTTP/2", Some("app.test")));
    assert_eq!(seen.all("x-forwarded-for"), ["127.0.0.1"]);
}

async fn streams_share_a_backend_connection_and_do_not_block_each_other(driver: Driver) {
    let backend = Backend::h2c().await;
    let proxy = driver.start(&one_route(&[backend.address], "protocol: h2c", "")).await;
    let client = H2Client::connect(proxy.address).await;
    client.get("http://app.test/first").await;
    let held = join_all((0..20).map(|_| client.get("http://app.test/hold")));
    let passing = async {
        backend.wait_for_requests(21).await;
        let body = noise(2 << 20);
        assert!(client.call("POST", "http://app.test/", &[], &body).await.body == body);
        backend.release();
    };
    assert!(tokio::join!(held, passing).0.iter().all(|response| response.status() == 200));
    assert!(backend.connections() < 10, "{} connections for 22 requests", backend.connections());
}

async fn every_framing_of_an_http1_response_arrives_whole(driver: Driver) {
    let body = noise(300_000);
    let script = body.clone();
    let backend = Backend::scripted(move |request| {
        let head = |fields: &str| format!("HTTP/1.1 200 OK\r\nX-Twice: a\r\nX-Twice: b\r\n{fields}\r\n").into_bytes();
        let sized = head(&format!("Content-Length: {}\r\n", script.len()));
        let chunks = script.chunks(7001).map(|it| [format!("{:x};x\r\n", it.len()).as_bytes(), it, b"\r\n"].concat());
        match request.line.trim_end_matches(" HTTP/1.1") {
            "HEAD /sized" => (sized, false),
            "GET /sized" => ([sized, script.clone()].concat(), false),
            "GET /hinted" => ([b"HTTP/1.1 103 Early Hints\r\n\r\n", &sized[..], &script].concat(), false),
            "GET /chunked" => (
                [head("Transfer-Encoding: chunked\r\n"), chunks.flatten().collect(), b"0\r\n\r\n".to_vec()].concat(),
                false,
            ),
            _ => ([head("Connection: close\r\n"), script.clone()].concat(), true),
        }
    });
    let backend = backend.await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let client = H2Client::connect(proxy.address).await;
    let head = client.call("HEAD", "http://app.test/sized", &[], b"").await;
    assert_eq!((head.header("content-length"), head.body.len()), (Some("300000"), 0));
    for path in ["sized", "hinted", "chunked", "closed"] {
        let response = client.get(&format!("http://app.test/{path}")).await;
        assert_eq!(
            (response.status(), response.all("x-twice"), response.header("transfer-encoding")),
            (200, vec!["a", "b"], None)
        );
        assert!(response.body == body, "{path}");
    }
    assert_eq!(backend.connections(), 1);
}

async fn a_response_that_breaks_off_resets_its_stream(driver: Driver) {
    for rest in ["Content-Length: 9\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"] {
        let backend = Backend::scripted(move |_| (format!("HTTP/1.1 200 OK\r\n{rest}").into_bytes(), true)).await;
        let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
        let client = H2Client::connect(proxy.address).await;
        let outcome = client.start("GET", "http://app.test/", &[], true).await.unwrap().response().await;
        assert!(outcome.is_err_and(|error| error.is_reset()), "{rest}");
    }
}

async fn a_stream_passes_a_dead_backend_and_gives_up_on_a_silent_one(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[vacant_address(), backend.address], "", "timeouts: {response: 2s}")).await;
    let client = H2Client::connect(proxy.address).await;
    for _ in 0..4 {
        assert_eq!(client.get("http://app.test/").await.status(), 200);
    }
    let late = client.get("http://app.test/hold").await;
    assert_eq!((late.status(), late.header("proxy-status")), (504, Some("berthgate; error=http_response_timeout")));
    assert_eq!(backend.count(), 5);
}
