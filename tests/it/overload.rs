//! Too many clients, slow clients, and a machine that is out of something.

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::support::{Backend, Driver, Pairing, Proxy, Setup, Wire, eventually, one_route, pause};

across!([usual, h10_to_h1]: a_stalled_upload_gets_408);
across!([usual, pingora]: a_client_that_does_not_read_is_dropped);

async fn dropped_lines(proxy: &Proxy) -> f64 {
    proxy.metrics().await.sum("berthgate_log_lines_dropped_total", &[])
}

#[tokio::test]
async fn past_max_connections_requests_get_503_until_there_is_room() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "") + "max_connections: 4")).await;
    let mut admitted = join_all((0..4).map(|_| proxy.connect())).await;
    for client in &mut admitted {
        assert_eq!(client.get("/").await.status(), 200);
    }
    let shed = proxy.get("/").await;
    assert_eq!((shed.outcome(), shed.header("retry-after").is_some()), ((503, "connection_limit_reached"), true));
    assert_eq!(proxy.get_host("127.0.0.1", "/healthz").await.status(), 200);
    assert_eq!(admitted[0].get("/").await.status(), 200);
    drop(admitted);
    eventually("there is room again", async || proxy.get("/").await.status() == 200).await;
}

#[tokio::test]
async fn running_out_of_descriptors_does_not_stop_it() {
    let backend = Backend::echo().await;
    // The high `max_connections` lets the descriptors run out before anything is shed.
    let yaml = one_route(&[backend.address], "", "") + "max_connections: 1000";
    let proxy = Setup::new(&yaml).descriptors(64).start().await;
    let mut early = proxy.connect().await;
    assert_eq!(early.get("/").await.status(), 200);
    let crowd = join_all((0..100).map(|_| proxy.connect())).await;
    pause(300).await;
    assert_eq!(early.get("/").await.status(), 200);
    drop(crowd);
    let serves = async || proxy.begin("/").await.response().await.is_ok_and(|response| response.status() == 200);
    eventually("it serves new clients again", serves).await;
    assert!(proxy.diagnostics().lines().count() < 100, "a failing accept must not flood the log");
}

#[tokio::test]
async fn a_blocked_standard_output_blocks_no_request_and_no_exit() {
    let (_unread, pipe) = std::io::pipe().unwrap();
    let mut proxy = Setup::new("routes: [{respond: {status: 200}}]").stdout(pipe).start().await;
    let (mut client, long) = (proxy.connect().await, format!("/{}", "x".repeat(8000)));
    eventually("lines are dropped", async || {
        for _ in 0..200 {
            assert_eq!(client.get(&long).await.status(), 200);
        }
        dropped_lines(&proxy).await > 0.0
    })
    .await;
    proxy.signal("INT").await;
    assert!(proxy.exit().await.success());
}

#[tokio::test]
async fn a_full_disk_blocks_no_request() {
    let proxy = Proxy::start("access_log: /dev/full\nroutes: [{respond: {status: 200}}]").await;
    assert_eq!(proxy.get("/").await.status(), 200);
    eventually("the line is counted as dropped", async || dropped_lines(&proxy).await > 0.0).await;
    assert_eq!(proxy.get("/").await.status(), 200);
}

async fn a_stalled_upload_gets_408(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {idle: 200ms}").await;
    let mut client = proxy.client();
    for &framing in pairing.framings() {
        let mut call = client.begin_upload("POST /", &[], framing, 10).await;
        call.send("half").await;
        assert_eq!(call.finish().await.outcome(), (408, "http_request_error"), "{framing:?}");
    }
    assert_eq!(backend.count(), 0);
}

async fn a_client_that_does_not_read_is_dropped(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {idle: 500ms}").await;
    let mut client = proxy.client();
    let _call = client.begin("GET /", &[]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &["Content-Length: 1000000000"]).await;
    origin.sender.flood().await;
    origin.wait_until_abandoned().await;
}

/// One test for both drivers and every kind of opening, since it has to wait out the 30 s.
#[tokio::test]
async fn a_slow_opening_ends_after_30_seconds_and_holds_up_nobody() {
    let yaml = "listeners: [{address: '127.0.0.1:0'}, {address: '127.0.0.2:0', proxy_protocol: true}]\n\
                routes: [{respond: {status: 200}}]";
    let run = async |driver: Driver| {
        let (proxy, started) = (driver.start(yaml).await, Instant::now());
        let mut stalled = Vec::new();
        for (listener, bytes) in [(0, "PRI * HTTP/2.0\r\n"), (1, "PROXY TCP4 "), (1, "")] {
            let mut wire = Wire::connect(proxy.listeners[listener]).await;
            wire.send(bytes).await;
            stalled.push(wire);
        }
        let mut dripping = [proxy.connect().await, proxy.connect().await];
        dripping[1].get("/").await;
        // Each byte comes in good time; only the whole head is late.
        for piece in ["GET / HTTP/1.1\r\nX-Slow: "].into_iter().chain(["x"; 11]) {
            for wire in &mut dripping {
                wire.send(piece).await;
            }
            assert_eq!(proxy.get("/").await.status(), 200);
            pause(2000).await;
        }
        for wire in &mut dripping {
            assert_eq!(wire.response().await.unwrap().outcome(), (408, "http_request_error"), "{driver:?}");
        }
        assert!(started.elapsed() > Duration::from_secs(28));
        join_all(stalled.iter_mut().map(Wire::rest)).await;
    };
    tokio::join!(run(Driver::Express), run(Driver::Pingora));
}

/// Reads the kernel's table of sockets, where timer 2 is the keep-alive timer, counted in 1/100 s.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_silent_client_is_probed_before_the_nlb_forgets_it() {
    const NLB_IDLE_SECONDS: u64 = 350;
    let ip = crate::support::own_ip();
    let proxy = Proxy::start(&format!("listeners: [{{address: '{ip}:0'}}]")).await;
    let mut client = proxy.connect().await;
    client.get("/").await;
    let local = format!("{:08X}:{:04X}", u32::from_ne_bytes(ip.octets()), proxy.address.port());
    let timer = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, address, _, "01", _, timer, ..] if address == local => {
            u64::from_str_radix(timer.strip_prefix("02:")?, 16).ok()
        }
        _ => None,
    };
    let ticks = || std::fs::read_to_string("/proc/net/tcp").unwrap().lines().find_map(timer);
    eventually("a probe is due in time", async || ticks().is_some_and(|ticks| ticks / 100 < NLB_IDLE_SECONDS)).await;
}
