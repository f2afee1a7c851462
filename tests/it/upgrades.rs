//! Upgrades to protocols other than WebSocket, which a route must list.

use crate::support::{Backend, Message, Pairing, Protocol, Proxy, command, finish, one_route, vacant_address};

across!([h1_to_h1, h1_to_h1_tls]: a_listed_protocol_opens_a_tunnel_with_any_method);
across!([h10_to_h1, h1_to_h1, h2_to_h1, h1_to_h1_pingora, h2_to_h1_pingora]: a_426_keeps_its_upgrade_header_on_http1);

const LISTED: &str = "upgrades: [SPDY/3.1, tcp]";
const CONNECTION: &str = "Connection: Upgrade";

async fn a_listed_protocol_opens_a_tunnel_with_any_method(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", LISTED).await;
    for (start, asked, agreed) in [
        ("GET /", "SPDY/3.1", "SPDY/3.1"),
        ("POST /", "spdy/3.1", "SPDY/3.1"),
        ("POST /", "TCP", "tcp"),
        ("GET /", "websocket", "WebSocket"),
    ] {
        let mut call = proxy.client().begin(start, &[CONNECTION, &format!("Upgrade: {asked}")]).await;
        let mut origin = requests.next().await;
        let seen = origin.head().await;
        assert_eq!(seen.line, format!("{start} HTTP/1.1"));
        assert_upgrades_to(&seen, asked);
        origin.respond(101, &[CONNECTION, &format!("Upgrade: {agreed}")]).await;
        origin.sender.wire().send("greeting").await;
        let response = call.head().await;
        assert_eq!(response.status(), 101, "{asked}");
        assert_upgrades_to(&response, agreed);
        assert_eq!(call.receiver.wire().take(8).await.unwrap(), b"greeting");
        call.sender.wire().send("reply").await;
        assert_eq!(origin.receiver.wire().take(5).await.unwrap(), b"reply");
    }
}

#[track_caller]
fn assert_upgrades_to(head: &Message, protocol: &str) {
    assert!(head.all("upgrade").concat().eq_ignore_ascii_case(protocol), "{head:?}");
    assert!(head.all("connection").concat().eq_ignore_ascii_case("upgrade"), "{head:?}");
}

#[tokio::test]
async fn an_upgrade_that_is_not_allowed_goes_on_as_a_plain_request() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&(one_route(&[backend.address], "", LISTED) + "  - {path: /plain, upstream: app}")).await;
    for (start, upgrade, body) in [
        ("GET /plain", "Upgrade: tcp", ""),
        ("GET /", "Upgrade: IRC/6.9", ""),
        ("GET /", "Upgrade: h2c", ""),
        ("POST /", "Upgrade: tcp", "a body"),
    ] {
        let response = proxy.send(start, &[CONNECTION, upgrade], body.as_bytes()).await;
        assert_eq!((response.status(), &*response.text()), (200, body), "{start} {upgrade}");
        assert_eq!((backend.last().header("upgrade"), backend.last().header("connection")), (None, None), "{upgrade}");
    }
}

#[tokio::test]
async fn a_backend_is_never_offered_h2c_beside_a_listed_protocol() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", LISTED)).await;
    for upgrade in ["Upgrade: h2c, tcp", "Upgrade: tcp, h2c", "Upgrade: websocket, h2c"] {
        assert_eq!(proxy.send("GET /", &[CONNECTION, upgrade], b"").await.status(), 200);
        assert!(!backend.last().all("upgrade").concat().contains("h2c"), "{upgrade}");
    }
}

#[tokio::test]
async fn a_101_for_another_protocol_gives_502() {
    for (asked, agreed) in [("tcp", "h2c"), ("tcp", "SPDY/3.1"), ("websocket", "h2c"), ("websocket", "tcp")] {
        let reply = format!("HTTP/1.1 101 Switching Protocols\r\n{CONNECTION}\r\nUpgrade: {agreed}\r\n\r\n");
        let backend = Backend::scripted(move |_| (reply.clone().into(), false)).await;
        let proxy = Proxy::start(&one_route(&[backend.address], "", LISTED)).await;
        let response = proxy.send("GET /", &[CONNECTION, &format!("Upgrade: {asked}")], b"").await;
        assert_eq!(response.outcome(), (502, "http_protocol_error"), "{agreed} for {asked}");
    }
}

#[tokio::test]
async fn a_route_may_not_list_a_version_of_http_or_tls() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let cases = ["h2c", "H2C", "h2", "HTTP/2.0", "http/1.1", "TLS/1.2"].map(|protocol| (protocol, false));
    for (protocol, valid) in cases.into_iter().chain([("SPDY/3.1", true)]) {
        std::fs::write(&file, one_route(&[vacant_address()], "", &format!("upgrades: [tcp, {protocol}]"))).unwrap();
        let checked = finish(&mut command(&["check", "-c", file.path().to_str().unwrap()]), b"").await;
        assert_eq!(checked.success, valid, "{protocol}: {checked:?}");
        assert!(valid || checked.stderr.contains("upgrades"), "{protocol}: {checked:?}");
    }
}

async fn a_426_keeps_its_upgrade_header_on_http1(pairing: Pairing) {
    let reply =
        "HTTP/1.1 426 Upgrade Required\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nContent-Length: 0\r\n\r\n";
    let backend = Backend::scripted(move |_| (reply.into(), false)).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let response = proxy.client().get("/").await;
    let upgrade = if pairing.client == Protocol::Http2 { None } else { Some("websocket") };
    assert_eq!((response.outcome(), response.header("upgrade")), ((426, ""), upgrade));
}
