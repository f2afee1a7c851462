//! Placeholders, and how each is escaped for the place where it lands.

use crate::support::{Backend, Pairing, Proxy, command, finish, one_route};

across!([usual, h1_to_h1_pingora]: headers_can_be_made_from_the_request);

async fn headers_can_be_made_from_the_request(pairing: Pairing) {
    let backend = pairing.echo().await;
    let rules = "request_headers: {set: {X-All: '{header.x-a}|{cookie.id}|{query.q}|{request_uri}', X-None: '{header.x-b}'}}, \
                 response_headers: {set: {Access-Control-Allow-Origin: '{header.Origin}', Set-Cookie: 'q={query.q}; Path=/'}}";
    let proxy = pairing.start(&[backend.address], "", rules).await;
    let sent = ["X-A: 1", "X-A: 2", "Cookie: a=b; id=7", "Origin: https://one.test", "X-None: forged"];
    let response = proxy.client().send("GET /x/../y?q=a;Domain=b", &sent, b"").await;
    let seen = backend.last();
    assert_eq!((seen.all("x-all"), seen.header("x-none")), (vec!["1, 2|7|a;Domain=b|/x/../y?q=a;Domain=b"], None));
    assert_eq!(response.all("access-control-allow-origin"), ["https://one.test"]);
    assert_eq!(response.all("set-cookie"), ["q=a%3BDomain=b; Path=/"]);
}

#[tokio::test]
async fn a_value_stays_one_value_in_a_path_or_a_query() {
    let backend = Backend::echo().await;
    let routes = r#"
  - {path_regex: '^/tag/(.*)', rewrite: '/search?q={1}', upstream: app}
  - {path: /next, rewrite: '/login?next={path}{query}', upstream: app}
  - {path_exact: /both, rewrite: '/{header.x-v}/{query.q}?v={header.x-v}&q={query.q}', upstream: app}
  - {path_exact: /more, rewrite: '/a?b=1&{query}', upstream: app}
  - {path_exact: /less, rewrite: '/a?', upstream: app}
"#;
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "") + routes)).await;
    for (sent, forwarded) in [
        ("/tag/c++", "/search?q=c%2B%2B"),
        ("/tag/a&admin=1%20b", "/search?q=a%26admin=1%20b"),
        ("/next/a?b=1&c=%26", "/login?next=/next/a?b=1%26c=%2526"),
        ("/both?q=a/b+c?", "/a%20b%2F%3F%26%23/a%2Fb%20c%3F?v=a%20b%2F%3F%26%23&q=a/b+c?"),
        ("/more?c=2&d=3", "/a?b=1&c=2&d=3"),
        ("/more", "/a?b=1"),
        ("/less?c=2", "/a"),
    ] {
        assert_eq!(proxy.send(&format!("GET {sent}"), &["X-V: a b/?&#"], b"").await.status(), 200, "{sent}");
        assert_eq!(backend.last().target(), forwarded);
    }
    assert_eq!(proxy.send("GET /both?q=x", &["X-V: .."], b"").await.status(), 400);
}

#[tokio::test]
async fn a_client_cannot_choose_a_redirects_host_or_write_into_a_page() {
    let yaml = r#"
routes:
  - {path: /whole, redirect: {to: '{query.to}'}}
  - {path: /host, redirect: {to: 'https://{header.host}/{header.x-v}'}}
  - {path_regex: '^/old(.*)', redirect: {to: 'https://new.test{1}'}}
  - {path_regex: '^/team/(.*)', redirect: {to: 'https://{1}.new.test/'}}
  - {path: /page, respond: {body: '<p>{header.x-v}</p><script>if (a) {reader.c} {{header.d}}</script>'}}
"#;
    let proxy = Proxy::start(yaml).await;
    assert_eq!(proxy.get("/whole?to=https://other.test/").await.all("location"), ["https%3A%2F%2Fother.test%2F"]);
    for (path, location) in [
        ("/old/a", "https://new.test/a"),
        ("/old@other.test", "https://new.test/@other.test"),
        ("/team/other.test/", "https://other.test%2F.new.test/"),
    ] {
        assert_eq!(proxy.get(path).await.all("location"), [location]);
    }
    let headers = ["Host: app.test:81", "X-V: <b>"];
    assert_eq!(proxy.client().send("GET /host", &headers, b"").await.all("location"), ["https://app.test:81/%3Cb%3E"]);
    assert_eq!(
        proxy.send("GET /page", &headers[1..], b"").await.text(),
        "<p>%3Cb%3E</p><script>if (a) {reader.c} {{header.d}}</script>"
    );
}

#[tokio::test]
async fn a_placeholder_gives_the_user_but_no_secret_of_a_login() {
    let backend = Backend::echo().await;
    let rules = "auth: either, response_headers: {set: {Set-Cookie: berthgate-auth-x=planted}}, request_headers: \
                 {set: {X-Seen: '{user}|{header.x-key}|{cookie.berthgate-auth-x}|{header.cookie}'}}";
    let logins = "auth:\n  key: {token: {header: X-Key, value: a-long-enough-secret}}\n  \
                  staff: {basic: {user: ann, password: a-long-password}}\n  either: {any: [staff, key]}";
    let proxy = Proxy::start(&(one_route(&[backend.address], "", rules) + logins)).await;
    let sent = [
        "Authorization: Basic YW5uOmEtbG9uZy1wYXNzd29yZA==",
        "X-Key: a-long-enough-secret",
        "Cookie: berthgate-auth-x=session; a=b",
    ];
    let response = proxy.send("GET /", &sent[..], b"").await;
    assert_eq!((response.status(), response.header("set-cookie")), (200, None));
    assert!(backend.last().all("x-seen").concat().ends_with("|||a=b"), "{:?}", backend.last().all("x-seen"));
    proxy.send("GET /", &sent[..1], b"").await;
    assert_eq!(backend.last().all("x-seen"), ["ann|||"]);
}

#[tokio::test]
async fn an_unknown_placeholder_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("a.yaml");
    for (rules, named) in [
        ("respond: {}, response_headers: {set: {A: '{http.request.host}'}}", "{http.request.host}"),
        ("redirect: {to: '/{header}'}", "{header.NAME}"),
        ("respond: {body: '{headers.origin}'}", "{headers.origin}"),
    ] {
        std::fs::write(&file, format!("routes: [{{{rules}}}]")).unwrap();
        let checked = finish(command(&["check", "-c"]).arg(&file), b"").await;
        assert!(!checked.success && checked.stderr.contains(named), "{rules}: {}", checked.stderr);
    }
}

#[tokio::test]
async fn an_empty_query_gives_an_empty_header_unless_the_route_omits_those() {
    let backend = Backend::echo().await;
    for (omits, expected) in [(false, Some("")), (true, None)] {
        let rules = format!("omit_empty_headers: {omits}, request_headers: {{set: {{X-Query: '{{query}}'}}}}");
        Proxy::start(&one_route(&[backend.address], "", &rules)).await.get("/").await;
        assert_eq!(backend.last().header("x-query"), expected);
    }
}
