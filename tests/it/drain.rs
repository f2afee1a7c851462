//! From SIGTERM to the exit.

use crate::support::{Backend, Driver, H2Client, Proxy, WebSocket, Wire, eventually, one_route};

both_drivers!(
    new_connections_are_served_during_the_delay_and_asked_to_close,
    http2_clients_get_goaway_and_their_streams_finish,
    it_exits_as_soon_as_the_last_request_has_ended,
    the_timeout_cuts_what_is_still_open,
);

async fn start(driver: Driver, drain: &str) -> (Backend, Proxy) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&format!("{}drain: {{{drain}}}", one_route(&[backend.address], "", ""))).await;
    (backend, proxy)
}

async fn new_connections_are_served_during_the_delay_and_asked_to_close(driver: Driver) {
    let (_backend, proxy) = start(driver, "delay: 2m, timeout: 3m").await;
    let mut kept = proxy.connect().await;
    assert!(!kept.get("/").await.closes());
    proxy.signal("TERM").await;
    eventually("it is not ready", async || proxy.admin_get("/readyz").await.status() == 503).await;
    eventually("clients are asked to close", async || proxy.get("/").await.closes()).await;
    for response in [kept.get("/").await, proxy.get("/").await] {
        assert_eq!((response.status(), response.closes()), (200, true));
    }
    assert_eq!(kept.rest().await, b"");
    assert_eq!(H2Client::connect(proxy.address).await.get("http://app.test/").await.status(), 200);
    // A failed check would make the NLB reset the connections that are still open.
    assert_eq!(proxy.get_host("127.0.0.1", "/healthz").await.status(), 200);
    assert_eq!(proxy.admin_get("/healthz").await.status(), 200);
}

async fn http2_clients_get_goaway_and_their_streams_finish(driver: Driver) {
    let (backend, mut proxy) = start(driver, "delay: 100ms, timeout: 2m").await;
    let client = H2Client::connect(proxy.address).await;
    let held = client.start("GET", "http://app.test/hold", &[], true).await.unwrap();
    backend.wait_for_requests(1).await;
    proxy.signal("TERM").await;
    let call = async || client.start("GET", "http://app.test/", &[], true).await?.response().await;
    eventually("GOAWAY arrives", async || call().await.is_err_and(|error| error.is_go_away())).await;
    backend.release();
    assert_eq!(held.response().await.unwrap().status(), 200);
    assert!(proxy.exit().await.success());
}

async fn it_exits_as_soon_as_the_last_request_has_ended(driver: Driver) {
    let (backend, mut proxy) = start(driver, "delay: 100ms, timeout: 2m").await;
    let (mut unused, mut idle) = (proxy.connect().await, proxy.connect().await);
    idle.get("/").await;
    let mut held = proxy.begin("/hold").await;
    backend.wait_for_requests(2).await;
    proxy.signal("TERM").await;
    eventually("the port is closed", async || Wire::try_connect(proxy.address).await.is_err()).await;
    assert_eq!((idle.rest().await, unused.rest().await), (Vec::new(), Vec::new()));
    backend.release();
    assert_eq!(held.response().await.unwrap().status(), 200);
    assert!(proxy.exit().await.success());
    assert_eq!(proxy.logged("path", "/hold").await["status"], 200);
}

async fn the_timeout_cuts_what_is_still_open(driver: Driver) {
    let (backend, mut proxy) = start(driver, "delay: 100ms, timeout: 500ms").await;
    let mut socket = WebSocket::connect(proxy.address, "ws://app.test/").await;
    let mut held = proxy.begin("/hold").await;
    backend.wait_for_requests(2).await;
    proxy.signal("TERM").await;
    assert!(proxy.exit().await.success());
    assert!(socket.ends().await && !held.rest().await.starts_with(b"HTTP/1.1 200"));
}

#[tokio::test]
async fn sigint_skips_the_delay() {
    let (_backend, mut proxy) = start(Driver::Express, "delay: 2m, timeout: 3m").await;
    proxy.get("/").await;
    proxy.signal("INT").await;
    assert!(proxy.exit().await.success());
}
