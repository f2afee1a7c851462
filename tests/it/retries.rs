//! Which requests are tried again, and which never are.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::{
    Backend, Driver, H2Client, Message, Mode, Proxy, WebSocket, chunked, eventually, noise, one_route, vacant_address,
};

both_drivers!(
    only_idempotent_requests_are_replayed_after_a_backend_read_them,
    a_response_that_has_begun_is_not_retried,
    a_backends_own_error_is_relayed_and_not_retried,
    retries_can_be_switched_off,
    the_budget_keeps_retries_from_multiplying_an_outage,
);

/// Two backends. Whichever gets the first request reads it, sends `partial` and closes; later ones are echoed.
async fn failing_once(partial: &'static str) -> ([Backend; 2], String) {
    let failed = Arc::new(AtomicBool::new(false));
    let reply = move |request: &Message| {
        if !failed.swap(true, Ordering::Relaxed) {
            return (partial.into(), true);
        }
        let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", request.body.len());
        ([head.as_bytes(), &request.body].concat(), false)
    };
    let backends = [Backend::scripted(reply.clone()).await, Backend::scripted(reply).await];
    let yaml = one_route(&backends.each_ref().map(|backend| backend.address), "", "");
    (backends, yaml)
}

#[tokio::test]
async fn a_refused_connect_goes_elsewhere_whatever_the_request() {
    let (backend, body) = (Backend::echo().await, noise(200_000));
    for kind in ["sized", "chunked", "http2", "websocket"] {
        // A new proxy each time, since the first refusal ejects the address.
        let proxy = Proxy::start(&one_route(&[vacant_address(), backend.address], "balance: round_robin", "")).await;
        let (before, http2) = (backend.count(), H2Client::connect(proxy.address).await);
        for _ in 0..4 {
            let response = match kind {
                "sized" => proxy.send("POST /", &[], &body).await,
                "chunked" => proxy.send("POST /", &["Transfer-Encoding: chunked"], &chunked(&body, 9000)).await,
                "http2" => http2.call("POST", "http://app.test/", &[], &body).await,
                _ => {
                    WebSocket::connect(proxy.address, "ws://app.test/").await.assert_echoes("hello").await;
                    continue;
                }
            };
            assert!(response.body == body, "{kind}: {:?}", response.outcome());
        }
        assert_eq!(backend.count() - before, 4, "{kind}");
        assert_eq!(proxy.logged("tries", 2).await["backend"], backend.address.to_string());
        assert!(proxy.metrics().await.sum("berthgate_retries_total", &[]) >= 1.0);
    }
}

async fn only_idempotent_requests_are_replayed_after_a_backend_read_them(driver: Driver) {
    for (method, size, replayed) in [
        ("GET", 0, true),
        ("DELETE", 0, true),
        ("PUT", 60_000, true),
        ("POST", 0, false),
        ("POST", 9, false),
        ("PATCH", 9, false),
    ] {
        let (backends, yaml) = failing_once("").await;
        let response = driver.start(&yaml).await.send(&format!("{method} /"), &[], &noise(size)).await;
        let counts = backends.each_ref().map(Backend::count);
        if replayed {
            assert_eq!((response.status(), counts), (200, [1, 1]), "{method}");
            assert!(response.body == noise(size));
        } else {
            assert_eq!((response.outcome(), counts[0] + counts[1]), ((502, "connection_terminated"), 1), "{method}");
        }
    }
}

#[tokio::test]
async fn a_post_is_not_replayed_when_a_kept_connection_dies() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    proxy.get("/").await;
    backend.set(Mode::Hangup);
    assert_eq!(proxy.send("POST /", &[], b"order").await.status(), 502);
    assert_eq!((backend.count(), backend.connections()), (2, 1));
}

#[tokio::test]
async fn a_body_too_large_to_keep_is_not_replayed() {
    let (backends, yaml) = failing_once("").await;
    assert_eq!(Proxy::start(&yaml).await.send("PUT /", &[], &noise(500_000)).await.status(), 502);
    assert_eq!(backends[0].connections() + backends[1].connections(), 1);
}

async fn a_response_that_has_begun_is_not_retried(driver: Driver) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.begin("/").await;
    let mut origin = incoming.next().await;
    origin.request().await.unwrap();
    origin.send("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf").await;
    assert_eq!(client.head().await.unwrap().status(), 200);
    drop(origin);
    assert_eq!((client.rest().await, backend.connections()), (b"half".to_vec(), 1));
}

async fn a_backends_own_error_is_relayed_and_not_retried(driver: Driver) {
    let (backends, yaml) = failing_once("HTTP/1.1 500 Oops\r\nContent-Length: 4\r\n\r\noops").await;
    let response = driver.start(&yaml).await.get("/").await;
    assert_eq!((response.outcome(), &*response.text()), ((500, ""), "oops"));
    assert_eq!(backends[0].count() + backends[1].count(), 1);
}

#[tokio::test]
async fn a_refused_http2_stream_is_replayed_even_for_a_post() {
    let (refusing, working) = (Backend::h2c().await, Backend::h2c().await);
    refusing.set(Mode::Hangup);
    let proxy = Proxy::start(&one_route(&[refusing.address, working.address], "protocol: h2c", "")).await;
    for _ in 0..4 {
        assert_eq!(proxy.send("POST /", &[], b"order").await.text(), "order");
    }
    assert!(refusing.count() > 0 && working.count() == 4);
}

async fn retries_can_be_switched_off(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[vacant_address(), backend.address], "retries: 0", "")).await;
    let mut statuses = [proxy.get("/").await.status(), proxy.get("/").await.status()];
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 502]);
}

async fn the_budget_keeps_retries_from_multiplying_an_outage(driver: Driver) {
    let backends = Backend::siblings::<3>().await;
    backends.iter().for_each(|backend| backend.set(Mode::Hangup));
    let proxy = driver.start(&one_route(&backends.each_ref().map(|backend| backend.address), "", "")).await;
    for _ in 0..400 {
        assert_eq!(proxy.get("/").await.status(), 502);
    }
    let tries: usize = backends.iter().map(Backend::count).sum();
    assert!((400..800).contains(&tries), "400 requests made {tries} tries");
}

/// The backend must close within the knock's few milliseconds, which a busy machine may need some tries for.
#[tokio::test]
async fn during_a_deployment_a_post_survives_a_reset_of_its_idle_connection() {
    eventually("both POSTs succeed", posts_survive_a_reset).await;
}

async fn posts_survive_a_reset() -> bool {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let (old, new) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), Backend::echo().await);
    let both = [old.local_addr().unwrap(), new.address];
    let proxy = Proxy::start(&one_route(&both[..1], "", "")).await;
    let mut client = proxy.begin("/").await;
    let mut kept = old.accept().await.unwrap().0;
    assert!(kept.read(&mut [0; 4096]).await.unwrap() > 0);
    kept.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
    assert_eq!(client.response().await.unwrap().status(), 204);
    proxy.reload(&one_route(&both, "", "")).await;

    // It stops just as bytes arrive, and never reads them. A thread of its own reacts at once.
    let kept = kept.into_std().unwrap();
    kept.set_nonblocking(false).unwrap();
    let stopping = std::thread::spawn(move || kept.peek(&mut [0; 4096]).unwrap());
    drop(old);
    let mut served = 0;
    for _ in 0..2 {
        served += usize::from(proxy.send("POST /", &[], b"order").await.status() == 200);
    }
    assert_eq!(new.count(), served);
    stopping.join().unwrap() == "POST /".len() && served == 2
}
