//! `url` upstreams and TLS towards backends.

use crate::support::{Authority, Backend, Dns, Driver, Setup, WebSocket, noise, one_route, own_ip};

both_drivers!(
    a_url_upstream_gets_its_own_name_over_verified_tls,
    a_location_that_points_at_the_url_is_rewritten,
    a_bad_certificate_gives_502,
    tls_options_decide_what_is_trusted,
    a_connection_is_not_shared_between_tls_settings,
    a_failed_handshake_names_its_cause,
);

/// A TLS backend with a certificate for `name`, and a file that sends everything to it as `alb.test`.
async fn alb(authority: &Authority, name: &str) -> (Backend, Dns, String) {
    let (backend, dns) = (Backend::tls(authority.acceptor(name)).await, Dns::start().await);
    dns.set("alb.test", 60, &[backend.address.ip()]);
    let upstreams = format!("upstreams: {{alb: {{url: 'https://alb.test:{}'}}}}\n", backend.address.port());
    let yaml = dns.resolvers() + &upstreams + "routes: [{upstream: alb}]";
    (backend, dns, yaml)
}

async fn a_url_upstream_gets_its_own_name_over_verified_tls(driver: Driver) {
    let authority = Authority::generate();
    let (backend, _dns, yaml) = alb(&authority, "alb.test").await;
    let proxy = driver.setup(&yaml).env("SSL_CERT_FILE", authority.file()).start().await;
    for body in [noise(10), noise(1 << 20), noise(10)] {
        // Pingora forwards no body.
        let sent = if driver == Driver::Pingora { &[][..] } else { &body };
        let response = proxy.send("PUT /", &[], sent).await;
        assert!(response.status() == 200 && response.body == sent);
    }
    assert_eq!(backend.server_names(), ["alb.test"]);
    assert_eq!(backend.last().all("host"), [format!("alb.test:{}", backend.address.port())]);
    assert_eq!(backend.last().all("x-forwarded-host"), ["app.test"]);
    WebSocket::connect(proxy.address, "ws://app.test/").await.assert_echoes(noise(100_000)).await;
}

async fn a_location_that_points_at_the_url_is_rewritten(driver: Driver) {
    let authority = Authority::generate();
    let (backend, _dns, yaml) = alb(&authority, "alb.test").await;
    let proxy = driver.setup(&yaml).env("SSL_CERT_FILE", authority.file()).start().await;
    let own = format!("https://alb.test:{}/login?next=/a", backend.address.port());
    let others = ["https://other.test/", "https://alb.test.example.com/", "/relative"];
    for (given, shown) in others.map(|url| (url, url)).into_iter().chain([(&*own, "http://app.test/login?next=/a")]) {
        assert_eq!(proxy.send("GET /", &[&format!("X-Reply-Location: {given}")], b"").await.all("location"), [shown]);
    }
}

async fn a_bad_certificate_gives_502(driver: Driver) {
    let (trusted, unknown) = (Authority::generate(), Authority::generate());
    for (issuer, name) in [(&unknown, "alb.test"), (&trusted, "other.test")] {
        let (backend, _dns, yaml) = alb(issuer, name).await;
        let proxy = driver.setup(&yaml).env("SSL_CERT_FILE", trusted.file()).start().await;
        assert_eq!((proxy.get("/").await.outcome(), backend.count()), ((502, "tls_certificate_error"), 0), "{name}");
    }
}

async fn tls_options_decide_what_is_trusted(driver: Driver) {
    let authority = Authority::generate();
    let backend = Backend::tls(authority.acceptor("inner.test")).await;
    let verified = format!("server_name: inner.test, ca_file: '{}'", authority.file());
    for (protocol, tls, version) in
        [("https", &*verified, "HTTP/1.1"), ("h2", &verified, "HTTP/2"), ("https", "verify: false", "HTTP/1.1")]
    {
        let yaml = one_route(&[backend.address], &format!("protocol: {protocol}, tls: {{{tls}}}"), "");
        // As in an image without a bundle of roots.
        let proxy = driver.setup(&yaml).env("SSL_CERT_FILE", "/dev/null").start().await;
        assert_eq!(proxy.get("/").await.outcome(), (200, ""), "{protocol}, {tls}");
        assert_eq!(backend.last().line, format!("GET / {version}"));
    }
}

async fn a_connection_is_not_shared_between_tls_settings(driver: Driver) {
    let (right, wrong) = (Authority::generate(), Authority::generate());
    let backend = Backend::tls(right.acceptor("inner.test")).await;
    let upstream = |tls: &str| {
        format!("{{servers: '{}', protocol: https, tls: {{server_name: inner.test, {tls}}}}}", backend.address)
    };
    let [good, bad] = [&right, &wrong].map(|authority| upstream(&format!("ca_file: '{}'", authority.file())));
    let yaml = format!(
        "upstreams: {{good: {good}, bad: {bad}, lax: {}}}\n\
         routes: [{{path: /good, upstream: good}}, {{path: /bad, upstream: bad}}, {{path: /lax, upstream: lax}}]",
        upstream("verify: false")
    );
    let proxy = driver.start(&yaml).await;
    for (path, status) in [("/good", 200), ("/lax", 200), ("/bad", 502), ("/good", 200)] {
        assert_eq!(proxy.get(path).await.status(), status, "{path}");
    }
}

async fn a_failed_handshake_names_its_cause(driver: Driver) {
    let (backend, mut incoming) = Backend::manual().await;
    let options = "protocol: https, retries: 0, tls: {verify: false}";
    let brief = "  - {path: /silent, upstream: app, timeouts: {connect: 200ms}}";
    let proxy = driver.start(&(one_route(&[backend.address], options, "") + brief)).await;
    let mut client = proxy.begin("/plain").await;
    let mut origin = incoming.next().await;
    origin.send("HTTP/1.1 400 Bad Request\r\n\r\n").await;
    assert_eq!(client.response().await.unwrap().outcome(), (502, "tls_protocol_error"));
    assert_eq!(proxy.get("/silent").await.outcome(), (504, "connection_timeout"));
}

#[tokio::test]
async fn the_forward_flag_takes_what_the_file_leaves() {
    let backend = Backend::echo().await;
    let setup = Setup::new("routes: [{path: /own, respond: {body: own}}]");
    let proxy = setup.args(&["--forward", &format!("http://{}", backend.address)]).start().await;
    assert_eq!(proxy.get("/own").await.text(), "own");
    assert_eq!(proxy.get("/rest").await.backend(), backend.address);
}

#[tokio::test]
async fn forwarding_needs_no_file_and_no_aws() {
    let (authority, (aws, _calls)) = (Authority::generate(), Backend::manual().await);
    let ip = own_ip();
    let backend = Backend::tls_at((ip, 0), authority.acceptor(&ip.to_string())).await;
    let url = format!("https://{}", backend.address);
    for setup in [
        Setup::without_file("run").args(&["--forward", &url]),
        Setup::without_file("run").env("BERTHGATE_FORWARD", &url),
        Setup::without_file("run").env("API_ENDPOINT", backend.address),
    ] {
        let setup =
            setup.env("SSL_CERT_FILE", authority.file()).env("AWS_ENDPOINT_URL", format!("http://{}", aws.address));
        let proxy = setup.without_env("AWS_ACCESS_KEY_ID").without_env("AWS_REGION").start().await;
        assert_eq!(proxy.get("/").await.backend(), backend.address);
    }
    assert_eq!(aws.connections(), 0);
}
