//! WebSockets, which every route allows.

use crate::support::{Backend, Proxy, WebSocket, noise, one_route, pause, request};

const UPGRADE: [&str; 4] = [
    "Connection: keep-alive, Upgrade",
    "Upgrade: websocket",
    "Sec-WebSocket-Version: 13",
    "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==",
];

#[tokio::test]
async fn messages_pass_both_ways_until_the_backend_goes() {
    let mut backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    // A prompt 101 can race the end of the request, so one upgrade proves little.
    for _ in 0..30 {
        WebSocket::connect(proxy.address, "ws://app.test/").await.assert_echoes("hello").await;
    }
    let mut socket = WebSocket::connect(proxy.address, "ws://app.test/chat?room=1").await;
    for size in [0, 1, 70_000, 2 << 20] {
        socket.assert_echoes(noise(size)).await;
    }
    assert_eq!((backend.last().target(), backend.last().all("x-forwarded-for")), ("/chat?room=1", vec!["127.0.0.1"]));
    backend.kill().await;
    assert!(socket.ends().await);
    assert_eq!(proxy.logged("path", "/chat").await["status"], 101);
}

#[tokio::test]
async fn bytes_right_behind_the_101_are_kept() {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    client.send(request("GET /", &UPGRADE, b"")).await;
    let mut origin = incoming.next().await;
    origin.request().await.unwrap();
    origin.send("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\ngreeting").await;
    assert_eq!(client.response().await.unwrap().status(), 101);
    assert_eq!(client.take(8).await.unwrap(), b"greeting");
    client.send("bye").await;
    drop(client);
    assert_eq!(origin.rest().await, b"bye");
}

#[tokio::test]
async fn a_declined_upgrade_is_an_ordinary_response() {
    let backend = Backend::scripted(|_| ("HTTP/1.1 403 No\r\nContent-Length: 2\r\n\r\nno".into(), false)).await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "path: /in")).await;
    let mut client = proxy.connect().await;
    let response = client.exchange(request("GET /in", &UPGRADE, b"")).await;
    assert_eq!((response.status(), &*response.text()), (403, "no"));
    // No tunnel was opened, so what follows is routed or not read at all.
    if let Ok(next) = client.try_exchange(&request("GET /out", &[], b"")).await {
        assert_eq!(next.status(), 404);
    }
    assert_eq!(backend.count(), 1);
}

#[tokio::test]
async fn other_upgrades_are_not_relayed() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let headers = ["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"];
    assert_eq!(proxy.send("GET /", &headers, b"").await.status(), 200);
    assert_eq!((backend.last().header("upgrade"), backend.last().header("http2-settings")), (None, None));
}

#[tokio::test]
async fn route_rules_apply_to_upgrades() {
    let backend = Backend::echo().await;
    let rules = "path: /ws, strip_prefix: true, compress: true, request_headers: {set: {X-Tenant: a}}";
    let proxy = Proxy::start(&one_route(&[backend.address], "", rules)).await;
    WebSocket::connect(proxy.address, "ws://app.test/ws/chat").await.assert_echoes("hello").await;
    assert_eq!((backend.last().target(), backend.last().header("x-tenant")), ("/chat", Some("a")));

    proxy.reload(&one_route(&[backend.address], "", "deny: 127.0.0.0/8")).await;
    assert_eq!((proxy.send("GET /ws", &UPGRADE, b"").await.status(), backend.count()), (403, 1));
}

#[tokio::test]
async fn silence_is_limited_by_the_idle_timeout_alone() {
    let backend = Backend::echo().await;
    let brief = "  - {path: /brief, upstream: app, timeouts: {idle: 300ms}}";
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "timeouts: {response: 1s}") + brief)).await;
    let mut lasting = WebSocket::connect(proxy.address, "ws://app.test/").await;
    assert!(WebSocket::connect(proxy.address, "ws://app.test/brief").await.ends().await);
    pause(1000).await;
    lasting.assert_echoes("still here").await;
}
