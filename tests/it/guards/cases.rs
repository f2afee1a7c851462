//! Single spellings, and what the rule must leave alone.

use crate::support::{Backend, Framing, Pairing, Proxy, noise, one_route};

across!([usual, h1_to_h1_pingora]: a_guard_holds_for_an_escaped_slash_or_colon);
across!([usual]: a_lookalikes_limit_holds_for_a_streamed_body);

async fn start(backend: &Backend, routes: &str) -> Proxy {
    Proxy::start(&(one_route(&[backend.address], "", "") + routes)).await
}

async fn a_guard_holds_for_an_escaped_slash_or_colon(pairing: Pairing) {
    let backend = pairing.echo().await;
    let routes = "  - {name: hidden, path: /admin/, respond: {status: 404, body: gone}}\n  \
                    - {path: '/v1/users:purge', allow: 192.0.2.0/24, upstream: app}\n  \
                    - {path: /read, methods: PUT, upstream: app}\n";
    let proxy = pairing.setup(&(pairing.one_route(&[backend.address], "", "") + routes)).start().await;
    let mut client = proxy.client();
    let hidden = client.get("/admin%2Fx").await;
    assert_eq!((hidden.status(), &*hidden.text()), (404, "gone"));
    assert_eq!(proxy.logged("path", "/admin%2Fx").await["route"], "hidden");
    assert_eq!(client.get("/v1/users%3Apurge").await.status(), 403);
    assert_eq!(client.get("/READ").await.header("allow"), Some("PUT"));
    assert_eq!(backend.count(), 0);
    assert_eq!(client.get("/other%2Fx;y").await.status(), 200);
    assert_eq!(backend.last().target(), "/other%2Fx;y");
}

async fn a_lookalikes_limit_holds_for_a_streamed_body(pairing: Pairing) {
    let backend = pairing.echo().await;
    let yaml = pairing.one_route(&[backend.address], "", "") + "  - {path: /small, max_body: 100, upstream: app}\n";
    let proxy = pairing.setup(&yaml).start().await;
    let mut client = proxy.client();
    let mut call = client.begin_upload("POST /SMALL", &[], Framing::Streamed, 0).await;
    _ = call.sender.write(&noise(101)).await;
    assert_eq!(call.finish().await.status(), 413);
}

#[tokio::test]
async fn all_spellings_of_a_path_share_its_rate_limit() {
    let backend = Backend::echo().await;
    let proxy = start(&backend, "  - {path: /login, rate_limit: {per_second: 0.01, burst: 3}, upstream: app}").await;
    for (path, status) in [("/login", 200), ("/LOGIN;a%2Fb", 200), ("/login%2F", 200), ("/login", 429), ("/Login", 429)]
    {
        assert_eq!(proxy.get(path).await.status(), status, "{path}");
    }
}

#[tokio::test]
async fn a_guard_with_when_holds_for_every_spelling_of_a_name() {
    let backend = Backend::echo().await;
    let routes = "  - {when: {query: {debug: 1}}, respond: {status: 403}}\n  \
                    - {when: {cookie: {role: root}}, respond: {status: 403}}\n  \
                    - {when: {method: DELETE}, respond: {status: 403}}\n";
    let proxy = start(&backend, routes).await;
    for (start, cookie, status) in [
        ("GET /?DEBUG=1", "a=b", 403),
        ("GET /?debug=0&%64ebug=%31", "a=b", 403),
        ("GET /", "ROLE=root", 403),
        ("GET /", "role=user; role=\"r%6Fot\"", 403),
        ("GET /", "role=\"\\162oot\"", 403),
        ("GET /", "a=b role=root", 403),
        ("GET /?+debug=1", "a=b", 403),
        ("delete /", "a=b", 403),
        ("GET /?debug=10", "role=rooted", 200),
    ] {
        assert_eq!(proxy.send(start, &[&format!("Cookie: {cookie}")], b"").await.status(), status, "{start} {cookie}");
    }
}

#[tokio::test]
async fn an_open_route_for_another_ending_does_not_hide_such_a_guard() {
    let backend = Backend::echo().await;
    let routes = "  - {path_regex: '^/admin/', upstream: app}\n  \
                    - {path_regex: '^/admin', when: {header: {X-Debug: 1}}, respond: {status: 403}}\n";
    assert_eq!(start(&backend, routes).await.send("GET /admin", &["X_Debug: 1"], b"").await.status(), 403);
}

#[tokio::test]
async fn a_reading_stops_at_the_first_route_that_it_meets() {
    let backend = Backend::echo().await;
    let routes = "  - {when: {method: GET, query: {debug: 1}}, upstream: app}\n  \
                    - {when: {query: {debug: 1}}, respond: {status: 503}}\n  \
                    - {host: re.test, path_regex: '^/app/', upstream: app}\n  \
                    - {host: re.test, path_regex: '^/', respond: {status: 503}}\n";
    let proxy = start(&backend, routes).await;
    assert_eq!(proxy.send("GET /?DEBUG=1", &[], b"").await.status(), 200);
    assert_eq!(proxy.send("PUT /?DEBUG=1", &[], b"").await.status(), 503);
    assert_eq!(proxy.get_host("re.test", "//app/x").await.status(), 200);
}

#[tokio::test]
async fn a_lookalikes_login_is_the_only_source_of_an_identity() {
    let backend = Backend::echo().await;
    let routes = "  - {path: /admin, auth: staff, upstream: app}\ndefaults: {forwarded_headers: pass}\n\
                  auth: {staff: {basic: {user: ann, password: a-long-password}}}";
    let sent = ["Authorization: Basic YW5uOmEtbG9uZy1wYXNzd29yZA==", "X-Amzn-Oidc-Identity: root"];
    assert_eq!(start(&backend, routes).await.send("GET /ADMIN", &sent, b"").await.status(), 200);
    assert_eq!(backend.last().all("x-amzn-oidc-identity"), ["ann"]);
}

#[tokio::test]
async fn a_key_opens_a_route_only_under_its_own_name() {
    let backend = Backend::echo().await;
    let routes = "  - {path: /api/, when: {header: {X-Key: k}}, max_body: 1MiB, upstream: app}\n  \
                    - {path: /api/, respond: {status: 403}}\n";
    let proxy = start(&backend, routes).await;
    for (path, header, status) in [
        ("/api%2Fx", "X-Key: k", 200),
        ("/API/x", "X-Key: k", 200),
        ("/api%2Fx", "X_Key: k", 403),
        ("/API/x", "A: b", 403),
    ] {
        assert_eq!(proxy.send(&format!("GET {path}"), &[header], b"").await.status(), status, "{path} {header}");
    }
}

#[tokio::test]
async fn routes_that_tell_spellings_apart_keep_them_apart() {
    let backend = Backend::echo().await;
    let routes = "  - {path_exact: /api, respond: {status: 404}}\n  - {path: /api/, upstream: app}\n  \
                    - {host: strict.test, path_regex: '/$', respond: {status: 403}}\n  \
                    - {path_regex: '^/files/.*/$', deny: 0.0.0.0/0, upstream: app}\n  \
                    - {path_regex: '^/[A-Z0-9]{6}$|%2F|%2E|%25', respond: {status: 410}}\n  \
                    - {path_regex: '^/orders/[A-Z]+$', deny: 0.0.0.0/0, upstream: app}\n  \
                    - {host: strict.test, path_regex: '[A-Z]', deny: 0.0.0.0/0, upstream: app}\n";
    let proxy = start(&backend, routes).await;
    for (host, path, status) in [
        ("app.test", "/api/", 200),
        ("app.test", "/api", 404),
        ("app.test", "/API", 404),
        ("app.test", "/files/a.pdf", 200),
        ("app.test", "/FILES/a/", 403),
        ("app.test", "/signup", 200),
        ("app.test", "/SIGNUP", 410),
        ("app.test", "/a/b.c%20d", 200),
        ("app.test", "/orders/abc", 403),
        ("app.test", "//x/orders/A", 403),
        ("app.test", "/\\x\\orders/A", 403),
        ("strict.test", "/page", 200),
        ("strict.test", "/page/", 403),
        ("strict.test", "/Page", 403),
    ] {
        assert_eq!(proxy.get_host(host, path).await.status(), status, "{host}{path}");
    }
}

#[tokio::test]
async fn an_open_path_in_a_guarded_host_stays_open() {
    let backend = Backend::echo().await;
    let routes = "  - {path_exact: /Ping, upstream: app}\n  - {path: /static/, upstream: app}\n  \
                    - {path_regex: '^/pkg/[^/]+$', literal_path: true, upstream: app}\n  \
                    - {path_regex: '^/user/[^/]+$', upstream: app}\n";
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "deny: 0.0.0.0/0") + routes)).await;
    for (path, status) in [
        ("/Ping", 200),
        ("/static/", 200),
        ("//static/a", 200),
        ("/static/A%20b;v=1%2F2", 200),
        ("/pkg/@scope%2Fname", 200),
        ("/user/J%C3%B6rg", 200),
        ("/user/a%2Fsettings", 403),
    ] {
        assert_eq!(proxy.get(path).await.status(), status, "{path}");
    }
}

#[tokio::test]
async fn a_path_with_too_many_readings_is_refused_only_where_it_matters() {
    let backend = Backend::echo().await;
    let path = "/a%20/b;c%2Fd/e%3Bf/g%5Ch/i%2Fj%00k";
    assert_eq!(start(&backend, "").await.get(path).await.status(), 200);
    let refused = start(&backend, "  - {path: /admin, respond: {status: 403}}").await.get(path).await;
    assert_eq!(refused.status(), 400);
    assert!(refused.text().contains("too many ways"), "{}", refused.text());
}

#[tokio::test]
async fn decode_paths_matches_and_rewrites_the_decoded_path() {
    let backend = Backend::echo().await;
    let routes = "  - {path: /api/, strip_prefix: true, upstream: app}\n  \
                    - {path_regex: '^/a:b/(.*)$', rewrite: '/to/{1}', upstream: app}\n  \
                    - {path_regex: '^/one/(.) é$', rewrite: '/byte/{1}', upstream: app}\ndecode_paths: true";
    let proxy = start(&backend, routes).await;
    for (sent, forwarded) in [
        ("/api%2Fx//y%3A%20%25%3F%7C?q=%2F", "/x/y:%20%25%3F%7C?q=%2F"),
        ("/a%3Ab/%22c%22", "/to/%22c%22"),
        ("/one/%25%20%C3%A9", "/byte/%25"),
        ("/x/api//../y", "/x/y"),
        ("/other%2F//x", "/other%2F//x"),
        ("/./other%2Fx", "/other%2Fx"),
        ("/./api%2Fx/%2e/y", "/x/y"),
    ] {
        assert_eq!(proxy.get(sent).await.status(), 200, "{sent}");
        assert_eq!(backend.last().target(), forwarded);
    }
    for broken in ["/a%2", "/%C3%A?x", "/a%00", "/a%2Fb/..", "/a%2fb/%2E./c"] {
        assert_eq!(proxy.get(broken).await.status(), 400, "{broken}");
    }
}

#[tokio::test]
async fn the_first_regex_wins_among_more_than_one_set_holds() {
    let route =
        |at: usize| format!("  - {{path_regex: '^/r{}/|^/shared{}$', respond: {{body: '{at}'}}}}\n", at, at / 400);
    let routes: String = (0..700).map(route).collect();
    let proxy = Proxy::start(&format!("routes:\n{routes}")).await;
    for (path, winner) in [("/r0/", "0"), ("/r255/", "255"), ("/r256/", "256"), ("/r699/x", "699"), ("/shared1", "400")]
    {
        assert_eq!(proxy.get(path).await.text(), winner);
    }
    assert_eq!(proxy.get("/r700/").await.status(), 404);
}

#[tokio::test]
async fn a_logins_callback_is_under_the_guards_of_the_routes_that_use_it() {
    let issuer = crate::support::vacant_address();
    let yaml = format!(
        "auth: {{sso: {{oidc: {{issuer: 'http://{issuer}', client_id: a, client_secret: b, \
                session_secret: 0123456789abcdef0123456789abcdef}}}}}}\n\
         routes:\n  - {{respond: {{body: open}}}}\n  \
           - {{host: office.test, path: /app, auth: sso, allow: 192.0.2.0/24, respond: {{}}}}\n  \
           - {{host: slow.test, auth: sso, rate_limit: {{per_second: 0.01, burst: 2}}, respond: {{}}}}\n"
    );
    let proxy = Proxy::start(&yaml).await;
    let callback = "/oauth2/idpresponse?code=a&state=b";
    assert_eq!(proxy.get_host("office.test", callback).await.status(), 403);
    for is_limited in [false, false, true] {
        assert_eq!(proxy.get_host("slow.test", callback).await.status() == 429, is_limited);
    }
}

#[tokio::test]
async fn a_second_value_does_not_ride_on_the_one_that_opens_a_route() {
    let backend = Backend::echo().await;
    let routes = "  - {path: /api, when: {query: {action: status}}, upstream: app}\n  \
                    - {path: /api, deny: 0.0.0.0/0, upstream: app}\n";
    let proxy = start(&backend, routes).await;
    for (query, status) in
        [("a=1&action=status", 200), ("action=status&action=delete", 403), ("ACTION=x&action=status", 403)]
    {
        assert_eq!(proxy.get(&format!("/api?{query}")).await.status(), status, "{query}");
    }
}
