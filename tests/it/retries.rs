//! Which requests are tried again, and which never are.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;

use crate::support::{
    Backend, Driver, Framing, Mode, Pairing, Proxy, Stream, WebSocket, noise, one_route, pause, vacant_address,
};

across!([usual, h10_to_h1, tls]: a_refused_connect_goes_elsewhere_whatever_the_upload);
across!([usual, pingora]:
    a_refused_connect_goes_elsewhere,
    only_idempotent_requests_are_replayed_after_a_backend_read_them,
    a_backends_own_error_is_relayed_and_not_retried,
);
across!([usual]:
    backends_that_stop_gracefully_lose_and_repeat_no_post,
    a_streamed_put_is_replayed_with_its_trailers,
    a_body_too_large_to_keep_is_not_replayed,
);
across!([h1_to_h1, h2_to_h1]: a_post_is_not_replayed_when_a_kept_connection_dies);

both_drivers!(retries_can_be_switched_off, the_budget_keeps_retries_from_multiplying_an_outage,);

/// Two backends, and a proxy before them. Whichever gets the first request reads it and breaks off without an
/// answer. Later requests get their body and their trailers back.
async fn failing_once(pairing: Pairing) -> ([Backend; 2], Proxy) {
    let failed = Arc::new(AtomicBool::new(false));
    let script = move |mut origin: Stream| {
        let has_failed = failed.swap(true, Ordering::Relaxed);
        async move {
            let request = origin.finish().await;
            if !has_failed {
                return None;
            }
            origin.reply(200, &[&format!("X-Trailers: {}", request.trailer_lines().concat())], &request.body).await;
            Some(origin)
        }
    };
    let backends = [pairing.scripted(script.clone()).await, pairing.scripted(script).await];
    let proxy = pairing.start(&backends.each_ref().map(|backend| backend.address), "", "").await;
    (backends, proxy)
}

/// A proxy with a dead address beside this backend. It serves one case, since the first refusal ejects the address.
async fn beside_a_dead_address(pairing: Pairing, backend: &Backend) -> Proxy {
    pairing.start(&[vacant_address(), backend.address], "balance: round_robin", "").await
}

async fn assert_retried(proxy: &Proxy, backend: &Backend) {
    assert_eq!(backend.count(), 4);
    assert_eq!(proxy.logged("tries", 2).await["backend"], backend.address.to_string());
    assert!(proxy.metrics().await.sum("berthgate_retries_total", &[]) >= 1.0);
}

async fn a_refused_connect_goes_elsewhere(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = beside_a_dead_address(pairing, &backend).await;
    let mut client = proxy.client();
    for _ in 0..4 {
        assert_eq!(client.get("/").await.outcome(), (200, ""));
    }
    assert_retried(&proxy, &backend).await;
}

async fn a_refused_connect_goes_elsewhere_whatever_the_upload(pairing: Pairing) {
    let body = noise(200_000);
    for &framing in pairing.framings() {
        let backend = pairing.echo().await;
        let proxy = beside_a_dead_address(pairing, &backend).await;
        for _ in 0..4 {
            let response = proxy.client().upload("POST /", &[], framing, &body).await;
            assert!(response.body == body, "{framing:?}: {:?}", response.outcome());
        }
        assert_retried(&proxy, &backend).await;
    }
}

#[tokio::test]
async fn a_refused_connect_goes_elsewhere_for_a_websocket() {
    let backend = Backend::echo().await;
    let proxy = beside_a_dead_address(Pairing::PLAIN, &backend).await;
    for _ in 0..4 {
        WebSocket::connect(proxy.address, "ws://app.test/").await.assert_echoes("hello").await;
    }
    assert_retried(&proxy, &backend).await;
}

async fn only_idempotent_requests_are_replayed_after_a_backend_read_them(pairing: Pairing) {
    for (method, size, replayed) in [
        ("GET", 0, true),
        ("DELETE", 0, true),
        ("PUT", 60_000, true),
        ("POST", 0, false),
        ("POST", 9, false),
        ("PATCH", 9, false),
    ] {
        if pairing.driver == Driver::Pingora && (size > 0 || !replayed) {
            continue;
        }
        let (backends, proxy) = failing_once(pairing).await;
        let response = proxy.client().send(&format!("{method} /"), &[], &noise(size)).await;
        let counts = backends.each_ref().map(Backend::count);
        if replayed {
            assert_eq!((response.status(), counts), (200, [1, 1]), "{method}");
            assert!(response.body == noise(size));
        } else {
            assert_eq!((response.outcome(), counts[0] + counts[1]), ((502, "connection_terminated"), 1), "{method}");
        }
    }
}

async fn a_post_is_not_replayed_when_a_kept_connection_dies(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    proxy.client().get("/").await;
    backend.set(Mode::Hangup);
    assert_eq!(proxy.client().send("POST /", &[], b"order").await.status(), 502);
    assert_eq!((backend.count(), backend.connections()), (2, 1));
}

async fn a_streamed_put_is_replayed_with_its_trailers(pairing: Pairing) {
    let (backends, proxy) = failing_once(pairing).await;
    let body = noise(60_000);
    let mut client = proxy.client();
    let mut call = client.open("PUT /", &[]).await;
    for piece in body.chunks(7000) {
        call.send(piece).await;
    }
    call.end(&["X-Sum: 1"]).await;
    let response = call.finish().await;
    assert_eq!((response.outcome(), backends.each_ref().map(Backend::count)), ((200, ""), [1, 1]));
    assert!(response.body == body);
    assert_eq!(response.header("x-trailers"), Some("x-sum: 1"));
}

async fn a_body_too_large_to_keep_is_not_replayed(pairing: Pairing) {
    for &framing in pairing.framings() {
        let (backends, proxy) = failing_once(pairing).await;
        assert_eq!(proxy.client().upload("PUT /", &[], framing, &noise(500_000)).await.status(), 502, "{framing:?}");
        assert_eq!(backends[0].connections() + backends[1].connections(), 1, "{framing:?}");
    }
}

async fn a_backends_own_error_is_relayed_and_not_retried(pairing: Pairing) {
    let script = |mut origin: Stream| async move {
        origin.reply(500, &[], b"oops").await;
        Some(origin)
    };
    let backends = [pairing.scripted(script).await, pairing.scripted(script).await];
    let proxy = pairing.start(&backends.each_ref().map(|backend| backend.address), "", "").await;
    let response = proxy.client().get("/").await;
    assert_eq!((response.outcome(), &*response.text()), ((500, ""), "oops"));
    assert_eq!(backends[0].count() + backends[1].count(), 1);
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

async fn backends_that_stop_gracefully_lose_and_repeat_no_post(pairing: Pairing) {
    let mut backends = [pairing.echo().await, pairing.echo().await, pairing.echo().await];
    let proxy = pairing.start(&backends.each_ref().map(|backend| backend.address), "", "").await;
    let stopped = AtomicBool::new(false);
    let post = async |&framing: &Framing| {
        let mut client = proxy.client();
        let mut sent = 0;
        while !stopped.load(Ordering::Relaxed) {
            assert_eq!(client.upload("POST /", &[], framing, b"order").await.outcome(), (200, ""), "{framing:?}");
            sent += 1;
            pause(2).await;
        }
        sent
    };
    let stop = async {
        for backend in &mut backends[..2] {
            backend.wait_for_requests(backend.count() + 10).await;
            backend.stop().await;
        }
        backends[2].wait_for_requests(backends[2].count() + 10).await;
        stopped.store(true, Ordering::Relaxed);
    };
    let (sent, ()) = tokio::join!(join_all(pairing.framings().iter().cycle().take(4).map(post)), stop);
    assert_eq!(backends.iter().map(Backend::count).sum::<usize>(), sent.iter().sum::<usize>());
}
