//! Which route takes a request, and which path the backend gets.

use crate::support::{Backend, Driver, H2Client, Proxy, one_route};

both_drivers!(
    dot_segments_are_resolved_and_the_rest_is_untouched,
    an_absolute_target_is_routed_and_forwarded_as_a_path,
);

#[tokio::test]
async fn the_most_exact_host_wins() {
    let yaml = r#"
routes:
  - {respond: {body: rest}}
  - {host: "*.example.com", respond: {body: wide}}
  - {host: "*.eu.example.com", respond: {body: narrow}}
  - {host: [api.example.com, API.example.org], respond: {body: exact}}
  - {host: shop.eu.example.com, path: /cart, respond: {body: cart}}
"#;
    let proxy = Proxy::start(yaml).await;
    for (host, path, route) in [
        ("api.example.com", "/", "exact"),
        ("API.Example.COM:8443", "/", "exact"),
        ("api.example.com.", "/", "exact"),
        ("api.example.org.:80", "/", "exact"),
        ("www.example.com", "/", "wide"),
        ("a.b.c.example.com", "/", "wide"),
        ("eu.example.com", "/", "wide"),
        ("x.eu.example.com", "/", "narrow"),
        ("shop.eu.example.com", "/cart", "cart"),
        ("shop.eu.example.com", "/other", "narrow"),
        ("example.com", "/", "rest"),
        ("notexample.com", "/", "rest"),
        ("[::1]:8080", "/", "rest"),
    ] {
        assert_eq!(proxy.get_host(host, path).await.text(), route, "{host}{path}");
    }
}

#[tokio::test]
async fn exact_paths_beat_regexes_which_beat_prefixes() {
    let yaml = r#"
routes:
  - {path: /, respond: {body: root}}
  - {path: /api, respond: {body: api}}
  - {path: /api/v2, respond: {body: v2}}
  - {path_regex: '\.png$', respond: {body: png}}
  - {path_regex: '^/api/img/', respond: {body: img}}
  - {path_exact: /api/img/logo.png, respond: {body: logo}}
"#;
    let proxy = Proxy::start(yaml).await;
    for (path, route) in [
        ("/api", "api"),
        ("/api/", "api"),
        ("/api?x=/v2", "api"),
        ("/apix", "root"),
        ("/API", "root"),
        ("/api/v2/x", "v2"),
        ("/api/v22", "api"),
        ("/api/img/a.png", "png"),
        ("/api/img/a.gif", "img"),
        ("/api/img/logo.png?v=1", "logo"),
        ("//api///v2", "v2"),
        ("/%61pi/v%32", "v2"),
        ("/api%2Fv2", "root"),
        ("/x/../api", "api"),
        ("/api/%2e%2E/x", "root"),
    ] {
        assert_eq!(proxy.get(path).await.text(), route, "{path}");
    }
}

#[tokio::test]
async fn conditions_go_first_among_equals() {
    let yaml = r#"
routes:
  - {respond: {body: plain}}
  - {when: {header: {X-Beta: "on"}}, respond: {body: header}}
  - {when: {cookie: {group: b}}, respond: {body: cookie}}
  - {when: {query: {v: "2"}, method: [PUT, DELETE]}, respond: {body: both}}
  - {path: /longer, respond: {body: longer}}
"#;
    let proxy = Proxy::start(yaml).await;
    for (start, header, route) in [
        ("GET /", "x-beta: on", "header"),
        ("GET /", "X-Beta: off", "plain"),
        ("GET /longer", "X-Beta: on", "longer"),
        ("GET /", "Cookie: a=1; group=b", "cookie"),
        ("GET /", "Cookie: subgroup=b; group=bb", "plain"),
        ("DELETE /?a=1&v=2", "Accept: */*", "both"),
        ("GET /?v=2", "Accept: */*", "plain"),
        ("DELETE /?vv=2&v=22", "Accept: */*", "plain"),
    ] {
        assert_eq!(proxy.send(start, &[header], b"").await.text(), route, "{start} with {header}");
    }
}

async fn dot_segments_are_resolved_and_the_rest_is_untouched(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    let resolved = [
        ("/a/./b/../c", "/a/c"),
        ("/a/%2e%2E/b", "/b"),
        ("/a/.%2e/b/%2e/c", "/b/c"),
        ("/a/b/..", "/a/"),
        ("/a/../b?next=/../x", "/b?next=/../x"),
    ];
    let untouched = ["//a///b", "/%61%7e/a%2Fb%20c", "/a/..b/.../.c", "/a;v=1/@:+,=", "/a?", "/?q=a+b%26&q=[1]|{2}"];
    for (sent, forwarded) in resolved.into_iter().chain(untouched.map(|target| (target, target))) {
        assert_eq!(proxy.get(sent).await.status(), 200, "{sent}");
        assert_eq!(backend.last().target(), forwarded);
    }
}

#[tokio::test]
async fn hidden_dot_segments_are_refused() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    for target in ["/a/..%2Fb", "/a%2f..%2fb", "/a/%2e%2e%2fb", "/a/..%5Cb", "/a/..\\b", "/a\\..\\b"] {
        assert_eq!(proxy.get(target).await.outcome(), (400, "http_request_error"), "{target}");
    }
    assert_eq!(backend.count(), 0);
}

async fn an_absolute_target_is_routed_and_forwarded_as_a_path(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "host: app.test, path: /b")).await;
    assert_eq!(proxy.get("http://app.test/a/../b?q=1").await.status(), 200);
    assert_eq!((backend.last().target(), backend.last().all("host")), ("/b?q=1", vec!["app.test"]));
}

#[tokio::test]
async fn one_connection_reaches_several_hosts() {
    let yaml = "routes: [{host: a.test, respond: {body: a}}, {host: b.test, respond: {body: b}}]";
    let proxy = Proxy::start(yaml).await;
    let (mut http1, http2) = (proxy.connect().await, H2Client::connect(proxy.address).await);
    for name in ["a", "b", "a"] {
        assert_eq!(http1.exchange(format!("GET / HTTP/1.1\r\nHost: {name}.test\r\n\r\n")).await.text(), name);
        assert_eq!(http2.get(&format!("http://{name}.test/")).await.text(), name);
    }
}

#[tokio::test]
async fn no_route_gives_404_and_keeps_the_connection() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "path: /api")).await;
    let mut client = proxy.connect().await;
    assert_eq!(client.get("/other").await.outcome(), (404, "destination_not_found"));
    assert_eq!(client.exchange("HEAD /other HTTP/1.1\r\nHost: app.test\r\n\r\n").await.status(), 404);
    assert_eq!(client.get("/api").await.line.split(' ').take(2).collect::<Vec<_>>(), ["HTTP/1.1", "200"]);
    assert_eq!(backend.count(), 1);
}

#[tokio::test]
async fn other_methods_get_405_and_allow() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "") + "defaults: {methods: [GET, POST]}")).await;
    let refused = proxy.send("DELETE /", &[], b"").await;
    assert_eq!(refused.outcome(), (405, "http_request_denied"));
    let allow = refused.header("allow").unwrap();
    assert!(allow.contains("GET") && allow.contains("POST") && !allow.contains("DELETE"), "{allow}");
    assert_eq!(proxy.send("POST /", &[], b"x").await.status(), 200);
    assert_eq!(backend.count(), 1);
}

#[tokio::test]
async fn healthz_is_ours_unless_a_named_host_has_a_route() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "host: app.test")).await;
    for host in ["127.0.0.1:8080", "[::1]", "unknown.test"] {
        assert_eq!(proxy.get_host(host, "/healthz").await.status(), 200, "{host}");
    }
    assert_eq!(proxy.connect().await.exchange("GET /healthz HTTP/1.0\r\n\r\n").await.status(), 200);
    assert_eq!(proxy.get("/healthz").await.backend(), backend.address);

    proxy.reload(&one_route(&[backend.address], "", "")).await;
    assert_eq!(proxy.get_host("127.0.0.1", "/healthz").await.status(), 200);
    assert_eq!(backend.count(), 1);
}
