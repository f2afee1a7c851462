//! Traffic on TLS listeners, and the redirect to them.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{
    Authority, Backend, Driver, H2Client, Handshake, Proxy, TlsClient, WebSocket, Wire, chunked, noise, one_route,
    own_ip, pause, request,
};

both_drivers!(
    both_versions_carry_the_protocol_that_alpn_chooses,
    events_arrive_one_by_one,
    split_cookies_reach_an_http1_backend_as_one_header,
);

const HOST: &str = "app.site.test";

/// A proxy whose first listener ends TLS for `*.site.test`, and whose second redirects.
struct Site {
    proxy: Proxy,
    authority: Authority,
    _files: TempDir,
}

impl Site {
    async fn start(driver: Driver, routes: &str, listener_options: &str) -> Self {
        let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
        let entry = authority.issue("*.site.test").save(&files, "site");
        let yaml = format!(
            "{routes}certificates: [{entry}]\nlisteners:\n\
             - {{address: '127.0.0.1:0', tls: true, {listener_options}}}\n\
             - {{address: '127.0.0.1:0', redirect_to_https: true}}"
        );
        Self { proxy: driver.start(&yaml).await, authority, _files: files }
    }

    async fn before(driver: Driver, backend: &Backend) -> Self {
        Self::start(driver, &one_route(&[backend.address], "", ""), "").await
    }

    async fn connect(&self) -> Handshake {
        TlsClient::new(&self.authority).connect(self.proxy.address, HOST).await
    }

    async fn h2(&self) -> H2Client {
        TlsClient::new(&self.authority).h2(self.proxy.address, HOST).await
    }
}

async fn both_versions_carry_the_protocol_that_alpn_chooses(driver: Driver) {
    let backend = Backend::echo().await;
    let site = Site::before(driver, &backend).await;
    for version in [&TLS12, &TLS13] {
        for (offer, chosen) in [(&["h2", "http/1.1"][..], Some("h2")), (&["http/1.1"], Some("http/1.1")), (&[], None)] {
            let client = TlsClient::with_versions(&site.authority, &[version]).offering(offer);
            let mut tls = client.connect(site.proxy.address, HOST).await;
            assert_eq!((tls.version, tls.alpn.as_deref()), (version.version, chosen));
            let response = match chosen {
                Some("h2") => H2Client::over(tls.wire).await.get("https://app.site.test/").await,
                _ => tls.wire.exchange(request("GET /", &["X-Forwarded-Proto: http"], b"")).await,
            };
            assert_eq!(response.status(), 200, "{version:?} {offer:?}");
            assert_eq!(backend.last().all("x-forwarded-proto"), ["https"], "{version:?} {offer:?}");
        }
    }
}

#[tokio::test]
async fn a_returning_client_resumes_its_session() {
    let backend = Backend::echo().await;
    let site = Site::before(Driver::Express, &backend).await;
    for version in [&TLS12, &TLS13] {
        let client = TlsClient::with_versions(&site.authority, &[version]);
        for resumed in [false, true, true] {
            let mut tls = client.connect(site.proxy.address, HOST).await;
            assert_eq!((tls.resumed, tls.wire.get("/").await.status()), (resumed, 200), "{version:?}");
        }
    }
}

#[tokio::test]
async fn large_bodies_pass_both_ways() {
    let backend = Backend::echo().await;
    let site = Site::before(Driver::Express, &backend).await;
    let (mut http1, http2) = (site.connect().await.wire, site.h2().await);
    // A TLS record holds 16 KiB.
    for body in [16_383, 16_384, 16_385, 8 << 20].map(noise) {
        let in_chunks = request("POST /", &["Transfer-Encoding: chunked"], &chunked(&body, 5000));
        for bytes in [request("POST /", &[], &body), in_chunks] {
            assert!(http1.exchange(bytes).await.body == body, "{} bytes over HTTP/1.1", body.len());
        }
        let response = http2.call("POST", "https://app.site.test/", &[], &body).await;
        assert!(response.body == body, "{} bytes over HTTP/2", body.len());
    }
}

#[tokio::test]
async fn a_slow_reader_gets_the_whole_last_response() {
    let backend = Backend::echo().await;
    let site = Site::before(Driver::Express, &backend).await;
    let (mut wire, body) = (site.connect().await.wire, noise(8 << 20));
    wire.send(request("POST /", &["Connection: close"], &body)).await;
    assert_eq!(wire.head().await.unwrap().status(), 200);
    for piece in body.chunks(256 << 10) {
        pause(10).await;
        assert!(wire.take(piece.len()).await.unwrap() == piece);
    }
    assert_eq!(wire.rest().await, b"");
}

#[tokio::test]
async fn pipelined_requests_in_one_record_are_all_answered() {
    let backend = Backend::echo().await;
    let site = Site::before(Driver::Express, &backend).await;
    let (mut wire, bodies) = (site.connect().await.wire, [3, 9000, 5].map(noise));
    wire.send(bodies.each_ref().map(|body| request("POST /", &[], body)).concat()).await;
    for body in bodies {
        let response = wire.response().await.unwrap();
        assert!(response.body == body);
        // A server may decline the rest, if it says so.
        if response.closes() {
            break;
        }
    }
}

async fn events_arrive_one_by_one(driver: Driver) {
    let (backend, mut incoming) = Backend::manual().await;
    let site = Site::before(driver, &backend).await;
    let mut client = site.connect().await.wire;
    client.send(request("GET /events", &[], b"")).await;
    let mut origin = incoming.next().await;
    origin.request().await.unwrap();
    origin.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n").await;
    assert_eq!(client.head().await.unwrap().status(), 200);
    for n in 0..5 {
        origin.send(format!("9\r\ndata: {n}\n\n\r\n")).await;
        let mut event = Vec::new();
        while event.len() < 9 {
            event.extend(client.chunk().await.unwrap().unwrap());
        }
        assert_eq!(event, format!("data: {n}\n\n").as_bytes());
    }
}

#[tokio::test]
async fn websockets_pass() {
    let mut backend = Backend::echo().await;
    let site = Site::before(Driver::Express, &backend).await;
    let mut socket = WebSocket::over(site.connect().await.wire, "wss://app.site.test/chat").await;
    for length in [1, 16_384, 4 << 20, 2] {
        socket.assert_echoes(noise(length)).await;
    }
    assert_eq!(backend.last().all("x-forwarded-proto"), ["https"]);
    backend.kill().await;
    assert!(socket.ends().await);
}

async fn split_cookies_reach_an_http1_backend_as_one_header(driver: Driver) {
    let backend = Backend::echo().await;
    let site = Site::before(driver, &backend).await;
    let crumbs = [("cookie", "a=1"), ("cookie", "b=2"), ("cookie", "c=3")];
    assert_eq!(site.h2().await.call("GET", "https://app.site.test/", &crumbs, b"").await.status(), 200);
    assert_eq!(backend.last().all("cookie"), ["a=1; b=2; c=3"]);
}

#[tokio::test]
async fn one_http2_connection_serves_each_host_of_a_wildcard() {
    let (app, api) = (Backend::echo().await, Backend::echo().await);
    let routes = format!(
        "upstreams: {{app: {{servers: '{}'}}, api: {{servers: '{}'}}}}\n\
         routes: [{{host: app.site.test, upstream: app}}, {{host: api.site.test, upstream: api}}]\n",
        app.address, api.address
    );
    let site = Site::start(Driver::Express, &routes, "").await;
    let client = site.h2().await;
    for (name, backend) in [("app", &app), ("api", &api), ("app", &app)] {
        assert_eq!(client.get(&format!("https://{name}.site.test/")).await.backend(), backend.address);
    }
    assert_eq!(client.get("https://other.site.test/").await.status(), 404);
}

#[tokio::test]
async fn the_proxy_header_precedes_a_large_hello_however_they_are_cut() {
    let backend = Backend::echo().await;
    let site = Site::start(Driver::Express, &one_route(&[backend.address], "", ""), "proxy_protocol: true").await;
    let v1 = &b"PROXY TCP4 203.0.113.7 192.0.2.1 50000 443\r\n"[..];
    let v2 = &b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xcb\0\x71\x07\xc0\0\x02\x01\xc3\x50\x01\xbb"[..];
    // Unknown protocols make the hello as large as post-quantum key shares do.
    let padding = "x".repeat(250);
    let offer = [&[&*padding; 8][..], &["http/1.1"]].concat();
    for header in [v1, v2] {
        // The first write ends this far into the hello, if anywhere; then come this many single bytes.
        for (first, singles) in [(None, 0), (Some(0), 0), (Some(0), 12), (Some(3), 3)] {
            let client = TlsClient::new(&site.authority).offering(&offer);
            let ((near, mut far), mut socket) = (tokio::io::duplex(1 << 16), site.proxy.connect().await.into_io());
            tokio::spawn(async move {
                let mut hello = Vec::with_capacity(1 << 16);
                assert!(far.read_buf(&mut hello).await.unwrap() >= 2048);
                let (early, late) = hello.split_at(first.unwrap_or(hello.len()));
                socket.write_all(&[header, early].concat()).await?;
                for piece in late[..singles].chunks(1).chain([&late[singles..]]) {
                    pause(10).await;
                    socket.write_all(piece).await?;
                }
                tokio::io::copy_bidirectional(&mut far, &mut socket).await
            });
            let case = format!("{} cut at {first:?} and {singles}", header.escape_ascii());
            assert_eq!(client.over(near, HOST).await.expect(&case).wire.get("/").await.status(), 200, "{case}");
            assert_eq!(backend.last().all("x-forwarded-for"), ["203.0.113.7"], "{case}");
        }
    }
}

#[tokio::test]
async fn plain_http_on_a_tls_port_harms_nothing() {
    let backend = Backend::echo().await;
    let site = Site::before(Driver::Express, &backend).await;
    let (mut kept, _silent) = (site.connect().await.wire, site.proxy.connect().await);
    for bytes in [&request("GET /", &[], b"")[..], b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"\x16\x03\x01\0\x04\xff\0\0\0"]
    {
        let mut wire = site.proxy.connect().await;
        wire.send(bytes).await;
        let answer = wire.rest().await;
        let is_alert = answer.first().is_none_or(|kind| *kind == 0x15);
        assert!(is_alert || answer.starts_with(b"HTTP/1.1 400"), "{}", answer.escape_ascii());
    }
    assert_eq!(backend.count(), 0);
    assert_eq!((kept.get("/").await.status(), site.connect().await.wire.get("/").await.status()), (200, 200));
}

#[tokio::test]
async fn plain_http_is_redirected_to_the_same_url() {
    let backend = Backend::echo().await;
    let site = Site::before(Driver::Express, &backend).await;
    for (start, host, status, location) in [
        ("GET /", HOST, 301, Some("https://app.site.test/")),
        ("GET /a%20b/c?d=1&e=%2F", "app.site.test:8080", 301, Some("https://app.site.test/a%20b/c?d=1&e=%2F")),
        ("HEAD /a", HOST, 301, Some("https://app.site.test/a")),
        ("POST /a?b", HOST, 308, Some("https://app.site.test/a?b")),
        ("DELETE /a", "[::1]:8080", 308, Some("https://[::1]/a")),
        ("GET /healthz", "127.0.0.1:8080", 200, None),
    ] {
        let mut wire = Wire::connect(site.proxy.listeners[1]).await;
        let response = wire.exchange(request(start, &[&format!("Host: {host}")], b"")).await;
        assert_eq!((response.status(), response.header("location")), (status, location), "{start}");
    }
    let nameless = Wire::connect(site.proxy.listeners[1]).await.exchange("GET / HTTP/1.0\r\n\r\n").await;
    assert_eq!((nameless.status(), backend.count()), (400, 0));
    assert_eq!(site.connect().await.wire.get("/").await.status(), 200);
}

/// Anyone can copy a certificate. Version 1 takes another way through the check of the handshake than version 3.
#[tokio::test]
#[allow(deprecated, reason = "ring is the one provider that Pingora builds")]
async fn a_backend_must_hold_the_key_of_its_version_1_certificate() {
    const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/version-1-certificate.pem");
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let other_key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_der();
    let signer = provider.key_provider.load_private_key(PrivateKeyDer::Pkcs8(other_key.into())).unwrap();
    let copied = CertifiedKey::new(vec![CertificateDer::from_pem_file(SAMPLE).unwrap()], signer);
    let copied = Arc::new(SingleCertAndKey::from(copied));

    for version in [&TLS12, &TLS13] {
        let config = rustls::ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[version]);
        let config = config.unwrap().with_no_client_auth().with_cert_resolver(copied.clone());
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
        let listener = tokio::net::TcpListener::bind((own_ip(), 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            while let Ok((connection, _)) = listener.accept().await {
                _ = acceptor.accept(connection).await;
            }
        });
        for tls in ["verify: false".to_owned(), format!("ca_file: '{SAMPLE}'")] {
            let proxy = Proxy::start(&one_route(&[address], &format!("protocol: https, tls: {{{tls}}}"), "")).await;
            assert_eq!(proxy.get("/").await.header("proxy-status"), Some("berthgate; error=tls_certificate_error"));
            proxy.wait_for_diagnostic("a signature does not fit its key").await;
        }
    }
}
