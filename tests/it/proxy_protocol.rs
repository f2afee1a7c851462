//! PROXY v1 and v2 on a listener.

use std::net::Ipv6Addr;

use crate::support::{Backend, H2Client, Proxy, Wire, one_route, pause, request};

const V1: &[u8] = b"PROXY TCP4 203.0.113.7 192.0.2.1 50000 443\r\n";
const IPV4: [u8; 12] = [203, 0, 113, 7, 192, 0, 2, 1, 0xc3, 0x50, 1, 0xbb];

fn v2(command: u8, family: u8, payload: &[u8]) -> Vec<u8> {
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[command, family], &(payload.len() as u16).to_be_bytes(), payload].concat()
}

async fn start() -> (Backend, Proxy) {
    let backend = Backend::echo().await;
    let listeners = "listeners: [{address: '127.0.0.1:0', proxy_protocol: true}]";
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "") + listeners)).await;
    (backend, proxy)
}

#[tokio::test]
async fn the_header_gives_the_client_for_the_whole_connection() {
    let (backend, proxy) = start().await;
    let [source, destination] = ["2001:db8::7", "2001:db8::1"].map(|ip| ip.parse::<Ipv6Addr>().unwrap().octets());
    for (header, client) in [
        (V1.to_vec(), "203.0.113.7"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 50000 443\r\n".to_vec(), "2001:db8::7"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (v2(0x21, 0x11, &IPV4), "203.0.113.7"),
        (v2(0x21, 0x21, &[&source[..], &destination, &IPV4[8..]].concat()), "2001:db8::7"),
        // LOCAL, as a health check sends it. Its addresses, if any, mean nothing.
        (v2(0x20, 0x00, &[]), "127.0.0.1"),
        (v2(0x20, 0x11, &IPV4), "127.0.0.1"),
    ] {
        let mut wire = proxy.connect().await;
        for bytes in [[&header[..], &request("GET /", &[], b"")].concat(), request("GET /", &[], b"")] {
            assert_eq!(wire.exchange(bytes).await.status(), 200);
            assert_eq!(backend.last().all("x-forwarded-for"), [client], "{}", header.escape_ascii());
        }
    }
}

#[tokio::test]
async fn a_header_with_unknown_tlvs_may_come_in_pieces() {
    let (backend, proxy) = start().await;
    let tlvs = v2(0x21, 0x11, &[&IPV4[..], &[0xea, 0, 5], b"\x01vpce", &[0xe7, 1, 0], &[7; 256]].concat());
    for (header, cut) in [(&tlvs[..], 1), (&tlvs, 14), (&tlvs, 20), (&tlvs, 100), (V1, 3), (V1, V1.len() - 1)] {
        let mut wire = proxy.connect().await;
        wire.send(&header[..cut]).await;
        pause(20).await;
        wire.send(&header[cut..]).await;
        assert_eq!(wire.get("/pieces").await.status(), 200, "cut at {cut}");
        assert_eq!(backend.last().all("x-forwarded-for"), ["203.0.113.7"]);
    }
    assert_eq!(proxy.logged("path", "/pieces").await["client"], "203.0.113.7");
}

#[tokio::test]
async fn http2_may_follow_the_header() {
    let (backend, proxy) = start().await;
    let mut wire = proxy.connect().await;
    wire.send(v2(0x21, 0x11, &IPV4)).await;
    assert_eq!(H2Client::over(wire).await.get("http://app.test/").await.status(), 200);
    assert_eq!(backend.last().all("x-forwarded-for"), ["203.0.113.7"]);
}

#[tokio::test]
async fn a_missing_or_broken_header_reaches_no_backend() {
    let (backend, proxy) = start().await;
    for header in [
        Vec::new(),
        b"PROXY TCP4 not-an-address 192.0.2.1 1 2\r\n".to_vec(),
        [&b"PROXY "[..], &[b'x'; 200]].concat(),
        v2(0x31, 0x11, &IPV4),
        v2(0x21, 0x11, &IPV4[..5]),
    ] {
        let mut wire = proxy.connect().await;
        wire.send([header, request("GET /", &[], b"")].concat()).await;
        let answer = wire.rest().await;
        assert!(answer.is_empty() || answer.starts_with(b"HTTP/1.1 400"), "{}", answer.escape_ascii());
    }
    assert_eq!(backend.count(), 0);
}

#[tokio::test]
async fn a_listener_without_the_option_does_not_believe_a_header() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    assert_eq!(proxy.connect().await.exchange([V1, &request("GET /", &[], b"")].concat()).await.status(), 400);
    assert_eq!(backend.count(), 0);
}

#[tokio::test]
async fn only_the_named_peers_may_send_a_header() {
    let listeners = "listeners: [{address: '127.0.0.1:0', proxy_protocol: true, proxy_protocol_peers: 127.0.0.2}]";
    let proxy = Proxy::start(&format!("{listeners}\nroutes: {{respond: {{body: '{{client_ip}}'}}}}")).await;
    let sent = [V1, &request("GET /", &[], b"")].concat();
    let mut named = Wire::connect_from([127, 0, 0, 2].into(), proxy.address).await;
    assert_eq!(named.exchange(&sent).await.text(), "203.0.113.7");
    let mut other = Wire::connect_from([127, 0, 0, 3].into(), proxy.address).await;
    assert!(other.try_exchange(&sent).await.is_err());
    proxy.wait_for_diagnostic("127.0.0.3 is outside `proxy_protocol_peers`").await;
}
