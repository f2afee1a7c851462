//! Backends that fail, recover, warm up or are full.

use crate::support::{Authority, Backend, Driver, Mode, Proxy, eventually, one_route, pause, vacant_address};

both_drivers!(
    a_refusing_backend_is_ejected_and_comes_back,
    a_backend_that_never_answers_is_ejected,
    max_requests_queues_a_request_until_there_is_room,
    a_queue_that_does_not_move_gives_503,
);

const CHECK: &str = "health_check: {path: /check, interval: 50ms, timeout: 1m}";

async fn share(proxy: &Proxy, backend: &Backend, requests: usize) -> usize {
    let (mut client, mut got) = (proxy.connect().await, 0);
    for _ in 0..requests {
        got += usize::from(client.get("/").await.backend() == backend.address);
    }
    got
}

async fn a_refusing_backend_is_ejected_and_comes_back(driver: Driver) {
    let (down, steady) = (vacant_address(), Backend::echo().await);
    let proxy = driver.start(&one_route(&[down, steady.address], "", "")).await;
    eventually("it is ejected", async || {
        assert_eq!(proxy.get("/").await.status(), 200);
        proxy.metrics().await.sum("berthgate_backends", &[("state", "ejected")]) == 1.0
    })
    .await;
    let _back = Backend::echo_at(down).await;
    eventually("it serves again", async || proxy.get("/").await.backend() == down).await;
    proxy.wait_for_state("app", down, "healthy").await;
}

async fn a_backend_that_never_answers_is_ejected(driver: Driver) {
    let (silent, steady) = (Backend::echo().await, Backend::echo().await);
    silent.set(Mode::Hang);
    let yaml = one_route(&[silent.address, steady.address], "balance: round_robin", "timeouts: {response: 300ms}");
    let proxy = driver.start(&yaml).await;
    eventually("it is ejected", async || {
        proxy.get("/").await;
        proxy.backends("app").await.contains(&(silent.address, "ejected".to_owned()))
    })
    .await;
    assert!(silent.count() >= 3, "one timeout is not enough");
    assert_eq!(share(&proxy, &steady, 2).await, 2);
}

#[tokio::test]
async fn when_every_backend_is_ejected_they_are_tried_anyway() {
    let address = vacant_address();
    let proxy = Proxy::start(&one_route(&[address], "retries: 0", "")).await;
    assert_eq!(proxy.get("/").await.status(), 502);
    let _back = Backend::echo_at(address).await;
    assert_eq!(proxy.get("/").await.status(), 200);
}

#[tokio::test]
async fn a_failing_check_takes_a_backend_out_until_it_passes() {
    let (sick, steady) = (Backend::echo().await, Backend::echo().await);
    let proxy = Proxy::start(&one_route(&[sick.address, steady.address], CHECK, "")).await;
    proxy.wait_for_state("app", steady.address, "healthy").await;
    for (status, state, requests) in [(200, "healthy", 5), (500, "unhealthy", 0), (200, "healthy", 5)] {
        sick.set(Mode::Answer(status));
        proxy.wait_for_state("app", sick.address, state).await;
        assert_eq!(share(&proxy, &sick, 10).await, requests, "while {state}");
    }
    assert_eq!(sick.requests()[0].target(), "/check");
}

#[tokio::test]
async fn a_new_backend_gets_nothing_before_its_first_check() {
    let (old, new) = (Backend::echo().await, Backend::echo().await);
    new.set(Mode::Hang);
    let proxy = Proxy::start(&one_route(&[old.address], CHECK, "")).await;
    proxy.wait_for_state("app", old.address, "healthy").await;
    proxy.reload(&one_route(&[old.address, new.address], CHECK, "")).await;
    proxy.wait_for_state("app", new.address, "unchecked").await;
    assert_eq!(share(&proxy, &old, 10).await, 10);
    new.set(Mode::Answer(200));
    eventually("it serves", async || proxy.get("/").await.backend() == new.address).await;
}

#[tokio::test]
async fn a_check_uses_the_upstreams_protocol_and_statuses() {
    let backend = Backend::h2c().await;
    let proxy =
        Proxy::start(&one_route(&[backend.address], "protocol: h2c, health_check: {interval: 50ms, status: 401}", ""))
            .await;
    proxy.wait_for_state("app", backend.address, "unhealthy").await;
    backend.set(Mode::Answer(401));
    proxy.wait_for_state("app", backend.address, "healthy").await;
    assert_eq!(proxy.get("/").await.outcome(), (401, ""));
}

#[tokio::test]
async fn slow_start_gives_a_new_backend_a_small_share() {
    let (old, new) = (Backend::echo().await, Backend::echo().await);
    let proxy = Proxy::start(&one_route(&[old.address], "slow_start: 2s", "")).await;
    assert_eq!(share(&proxy, &old, 5).await, 5, "a backend that is alone gets everything");
    pause(2000).await;
    proxy.reload(&one_route(&[old.address, new.address], "slow_start: 2s", "")).await;
    let early = share(&proxy, &new, 60).await;
    assert!(early < 24, "the new backend got {early} of 60");
    eventually("it has its full share", async || share(&proxy, &new, 60).await >= 28).await;
}

async fn max_requests_queues_a_request_until_there_is_room(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "max_requests: 2", "")).await;
    let held = [proxy.begin("/hold").await, proxy.begin("/hold").await];
    backend.wait_for_requests(2).await;
    let queued = proxy.begin("/").await;
    pause(100).await;
    assert_eq!(backend.count(), 2);
    backend.release();
    for mut client in held.into_iter().chain([queued]) {
        assert_eq!(client.response().await.unwrap().status(), 200);
    }
}

async fn a_queue_that_does_not_move_gives_503(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "max_requests: 1", "")).await;
    let held = proxy.begin("/hold").await;
    backend.wait_for_requests(1).await;
    let shed = proxy.get("/").await;
    assert_eq!((shed.outcome(), shed.header("retry-after").is_some()), ((503, "connection_limit_reached"), true));
    drop(held);
    eventually("the abandoned request's place is free", async || proxy.get("/").await.status() == 200).await;
}

#[tokio::test]
async fn a_check_goes_by_the_final_head_and_does_not_wait_for_the_body() {
    let answering = |reply: &'static str| Backend::scripted(move |_| (reply.into(), false));
    let hinted = answering("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await;
    let failing = answering("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n").await;
    let endless = answering("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n").await;
    let proxy = Proxy::start(&one_route(&[hinted.address, failing.address, endless.address], CHECK, "")).await;
    proxy.wait_for_state("app", hinted.address, "healthy").await;
    proxy.wait_for_state("app", endless.address, "healthy").await;
    proxy.wait_for_diagnostic(&format!("{} fails its health check: status 500", failing.address)).await;
}

#[tokio::test]
async fn a_tcp_check_only_connects() {
    let (listening, closed) = (Backend::echo().await, vacant_address());
    let check = "health_check: {tcp: true, interval: 50ms}";
    let proxy = Proxy::start(&one_route(&[listening.address, closed], check, "")).await;
    proxy.wait_for_state("app", listening.address, "healthy").await;
    proxy.wait_for_state("app", closed, "unhealthy").await;
    assert_eq!(listening.count(), 0);
}

#[tokio::test]
async fn a_check_verifies_a_certificate_as_a_request_would() {
    let (trusted, other) = (Authority::generate(), Authority::generate());
    for protocol in ["https", "h2"] {
        let good = Backend::tls(trusted.acceptor("app.test")).await;
        let bad = Backend::tls(other.acceptor("app.test")).await;
        let tls = format!("tls: {{server_name: app.test, ca_file: {:?}}}", trusted.file());
        let options = format!("{CHECK}, protocol: {protocol}, {tls}");
        let proxy = Proxy::start(&one_route(&[good.address, bad.address], &options, "")).await;
        proxy.wait_for_state("app", good.address, "healthy").await;
        proxy.wait_for_diagnostic(&format!("{} fails its health check: invalid peer certificate", bad.address)).await;
        assert_eq!((good.last().target(), bad.count()), ("/check", 0), "{protocol}");
    }
}
