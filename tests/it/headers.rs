//! The headers that berthgate adds, believes and drops.

use crate::support::{Backend, Driver, PATIENCE, Pairing, Proxy, Wire, one_route, request};

across!([usual, http10, pingora]: the_backend_learns_who_asked_and_how, the_backends_date_is_kept_or_one_is_added);
across!([usual, pingora]:
    repeated_and_unusual_headers_pass_both_ways,
    host_header_replaces_the_clients_host,
    a_backend_may_set_any_cookie_but_a_logins,
);
across!([h10_to_h1, h1_to_h1, h2_to_h1, h1_to_h1_pingora, h2_to_h1_pingora]:
    a_folded_response_header_is_unfolded,
    a_length_that_a_response_repeats_becomes_one,
);

both_drivers!(hop_by_hop_headers_stop_here,);

const CLAIMS: [&str; 7] = [
    "X-Forwarded-For: 203.0.113.9",
    "X-Forwarded-Proto: https",
    "X-Forwarded-Host: public.test",
    "X-Forwarded-Port: 4443",
    "X-Forwarded-Prefix: /outer",
    "Forwarded: for=203.0.113.9",
    "X-Amzn-Oidc-Identity: alice",
];

async fn the_backend_learns_who_asked_and_how(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let host = format!("app.test:{}", proxy.address.port());
    proxy.client().send("GET /", &[&format!("Host: {host}")], b"").await;
    let seen = backend.last();
    assert_eq!(seen.hosts(), [&host]);
    assert_eq!(seen.all("x-forwarded-for"), ["127.0.0.1"]);
    assert_eq!(seen.all("x-forwarded-proto"), ["http"]);
    assert_eq!(seen.all("x-forwarded-port"), [proxy.address.port().to_string()]);
    assert!(seen.header("x-forwarded-host").unwrap().starts_with("app.test"));
}

#[tokio::test]
async fn forwarding_headers_count_only_from_trusted_proxies() {
    let backend = Backend::echo().await;
    let listeners = "listeners: [{address: '127.0.0.1:0', trusted_proxies: [127.0.0.2/32]}]";
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "") + listeners)).await;

    proxy.send("GET /stranger", &CLAIMS, b"").await;
    let seen = backend.last();
    assert_eq!(seen.all("x-forwarded-for"), ["127.0.0.1"]);
    for (name, value) in CLAIMS.map(|claim| claim.split_once(": ").unwrap()) {
        assert!(!seen.all(&name.to_lowercase()).contains(&value), "{name} was believed");
    }

    let mut trusted = Wire::connect_from([127, 0, 0, 2].into(), proxy.address).await;
    trusted.exchange(request("GET /trusted", &CLAIMS, b"")).await;
    let seen = backend.last();
    assert_eq!(seen.all("x-forwarded-for"), ["203.0.113.9, 127.0.0.2"]);
    for (name, value) in CLAIMS[1..].iter().map(|claim| claim.split_once(": ").unwrap()) {
        assert_eq!(seen.all(&name.to_lowercase()), [value], "{name}");
    }
    assert_eq!(proxy.logged("path", "/stranger").await["client"], "127.0.0.1");
    assert_eq!(proxy.logged("path", "/trusted").await["client"], "203.0.113.9");
}

#[tokio::test]
async fn a_listener_behind_tls_reports_https() {
    let backend = Backend::echo().await;
    let listeners = "listeners: [{address: '127.0.0.1:0'}, {address: '127.0.0.2:0', scheme: https}]";
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "") + listeners)).await;
    for (listener, scheme) in [(0, "http"), (1, "https")] {
        Wire::connect(proxy.listeners[listener]).await.get("/").await;
        assert_eq!(backend.last().all("x-forwarded-proto"), [scheme]);
    }
}

#[tokio::test]
async fn a_sane_request_id_is_kept() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    for (id, kept) in
        [("abc-123", true), (&"a".repeat(128), true), (&"a".repeat(129), false), ("a b", false), ("", false)]
    {
        proxy.send("GET /", &[&format!("X-Request-Id: {id}")], b"").await;
        let seen = backend.last();
        assert!(matches!(seen.all("x-request-id")[..], [got] if !got.is_empty() && (got == id) == kept), "{seen:?}");
    }
    proxy.get("/").await;
    let first = backend.last();
    proxy.get("/").await;
    assert_ne!(first.header("x-request-id"), backend.last().header("x-request-id"));
}

async fn hop_by_hop_headers_stop_here(driver: Driver) {
    let reply = "HTTP/1.1 200 OK\r\nConnection: X-Inner\r\nX-Inner: 1\r\nKeep-Alive: timeout=5\r\n\
                 Proxy-Connection: keep-alive\r\nContent-Length: 0\r\n\r\n";
    let backend = Backend::scripted(move |_| (reply.into(), false)).await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let sent =
        ["Connection: keep-alive, X-Outer", "X-Outer: 1", "Keep-Alive: timeout=5", "Proxy-Connection: keep-alive"];
    let response = proxy.send("GET /", &sent, b"").await;
    assert_eq!(response.status(), 200);
    for name in ["x-outer", "x-inner", "keep-alive", "proxy-connection"] {
        assert_eq!((backend.last().header(name), response.header(name)), (None, None), "{name}");
    }
}

#[tokio::test]
async fn a_client_cannot_name_forwarding_headers_away() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "request_headers: {set: {X-Tenant: a}}")).await;
    for (name, value) in [("x-tenant", "a"), ("x-forwarded-for", "127.0.0.1"), ("host", "app.test")] {
        match proxy.send("GET /", &[&format!("Connection: {name}")], b"").await.status() {
            200 => assert_eq!(backend.last().all(name), [value]),
            status => assert_eq!(status, 400, "{name}"),
        }
    }
}

async fn repeated_and_unusual_headers_pass_both_ways(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let large = "v".repeat(24_000);
    let sent = ["X-Reply-Set-Cookie: a=1", "X-Reply-Set-Cookie: b=2", "X-Reply-X_Name: Zoë", "X-Reply-X-Empty:"];
    let response =
        proxy.client().send("GET /", &[&sent[..], &[&format!("X-Reply-X-Large: {large}")]].concat(), b"").await;
    assert_eq!(response.all("set-cookie"), ["a=1", "b=2"]);
    assert_eq!((response.header("x_name"), response.header("x-empty")), (Some("Zoë"), Some("")));
    assert!(response.header("x-large") == Some(&large));
}

async fn host_header_replaces_the_clients_host(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "host_header: inner.test", "").await;
    proxy.client().get("/").await;
    assert_eq!(backend.last().hosts(), ["inner.test"]);
    assert_eq!(backend.last().all("x-forwarded-host"), ["app.test"]);
}

async fn a_backend_may_set_any_cookie_but_a_logins(pairing: Pairing) {
    let headers = &["Set-Cookie: app=1", "Set-Cookie: berthgate-auth-x=1", "Set-Cookie: csrf=2"];
    let backend = pairing.answering(headers, b"ok").await;
    for options in ["", "compress: true"] {
        let proxy = pairing.start(&[backend.address], "", options).await;
        for (start, body) in [("GET /", ""), ("POST /", "order")] {
            let response = proxy.client().send(start, &["Accept-Encoding: gzip"], body.as_bytes()).await;
            assert_eq!(response.all("set-cookie"), ["app=1", "csrf=2"], "{start} {options}");
        }
    }
}

async fn the_backends_date_is_kept_or_one_is_added(pairing: Pairing) {
    const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for (start, body) in [("GET /", ""), ("POST /", "order")] {
        let dated = client.send(start, &[&format!("X-Reply-Date: {DATE}")], body.as_bytes()).await;
        assert_eq!(dated.all("date"), [DATE], "{start}");
        let undated = client.send(start, &[], body.as_bytes()).await;
        let [added] = undated.all("date")[..] else { panic!("{start} did not get one date: {undated:?}") };
        assert!(httpdate::parse_http_date(added).unwrap().elapsed().unwrap() < PATIENCE, "{added}");
    }
}

async fn a_folded_response_header_is_unfolded(pairing: Pairing) {
    let reply = "HTTP/1.1 200 OK\r\nX-Long: one\r\n two\r\n\t three\r\nContent-Length: 2\r\n\r\nok";
    let backend = Backend::scripted(move |_| (reply.into(), false)).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    for (start, body) in [("GET /", ""), ("POST /", "order")] {
        let response = proxy.client().send(start, &[], body.as_bytes()).await;
        assert_eq!((response.all("x-long"), &*response.text()), (vec!["one two three"], "ok"), "{start}");
    }
}

async fn a_length_that_a_response_repeats_becomes_one(pairing: Pairing) {
    for lengths in ["Content-Length: 5\r\nContent-Length: 5", "Content-Length: 5, 5"] {
        let reply = format!("HTTP/1.1 200 OK\r\n{lengths}\r\n\r\nhello");
        let backend = Backend::scripted(move |_| (reply.clone().into(), false)).await;
        let proxy = pairing.start(&[backend.address], "", "").await;
        for (start, body) in [("GET /", ""), ("POST /", "order")] {
            let response = proxy.client().send(start, &[], body.as_bytes()).await;
            assert_eq!(
                (response.all("content-length"), &*response.text()),
                (vec!["5"], "hello"),
                "{start} {lengths:?}"
            );
        }
    }
}
