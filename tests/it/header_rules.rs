//! Rules for headers, and the names that a backend would take for theirs.

use crate::support::{Backend, Pairing, Proxy, one_route};

across!([usual, pingora]:
    a_twin_of_a_header_that_berthgate_vouches_for_is_dropped,
    response_headers_are_added_and_follow_the_status,
    a_location_is_rewritten_by_the_first_prefix_that_fits,
);

async fn a_twin_of_a_header_that_berthgate_vouches_for_is_dropped(pairing: Pairing) {
    let backend = pairing.echo().await;
    let rules = "auth: key, request_headers: {set: {X-Auth-User: ann, X_Tenant: a}, remove: [X-Debug, X_Legacy]}";
    let yaml = pairing.one_route(&[backend.address], "", rules)
        + "auth: {key: {token: {header: X-Api-Key, value: a-long-enough-secret}}}";
    let proxy = pairing.setup(&yaml).start().await;
    let dropped = [
        "X_Auth_User",
        "x.auth-user",
        "X-Tenant",
        "X_DEBUG",
        "X_Legacy",
        "X_Api_Key",
        "X_Request_Id",
        "X_Forwarded_For",
        "X.Forwarded.Host",
        "X_Amzn_Oidc_Identity",
        "Content_Length",
        "Transfer_Encoding",
    ];
    let kept = ["X_Other", "X-Legacy"];
    let mut headers: Vec<_> = dropped.iter().chain(&kept).map(|name| format!("{name}: forged")).collect();
    headers.push("X-Api-Key: a-long-enough-secret".to_owned());
    let headers: Vec<_> = headers.iter().map(String::as_str).collect();
    assert_eq!(proxy.client().send("GET /", &headers, b"").await.status(), 200);
    let seen = backend.last();
    let forged = seen.headers.iter().filter(|(_, value)| value == "forged").map(|(name, _)| name.as_str());
    assert_eq!(forged.collect::<Vec<_>>(), ["x_other", "x-legacy"]);
    assert_eq!((seen.all("x-auth-user"), seen.all("x_tenant")), (vec!["ann"], vec!["a"]));
}

#[tokio::test]
async fn drop_underscores_drops_every_such_header() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "request_headers: {drop_underscores: true}")).await;
    proxy.send("GET /", &["A_B: 1", "A.B: 1", "A-B: 1"], b"").await;
    assert_eq!(["a_b", "a.b", "a-b"].map(|name| backend.last().header(name).is_some()), [false, false, true]);
}

#[tokio::test]
async fn forwarded_headers_can_pass_as_they_came() {
    let backend = Backend::echo().await;
    let routes = "  - {path: /set, upstream: app, forwarded_headers: pass, request_headers: {set: {\
                  X-Forwarded-For: '{forwarded_for}', X-Forwarded-Proto: '{listener_scheme}', X-Request-Id: '{random_id}'}}}";
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "forwarded_headers: pass") + routes)).await;
    let names = ["x-forwarded-for", "x-forwarded-proto", "x-request-id", "x-forwarded-host"];
    let sent = ["X-Forwarded-For: 203.0.113.7", "X-Forwarded-Proto: https", "X-Request-Id: mine"];
    proxy.send("GET /", &sent, b"").await;
    assert_eq!(names.map(|name| backend.last().all(name).join("|")), ["203.0.113.7", "https", "mine", ""]);
    proxy.send("GET /set", &sent, b"").await;
    let [chain, scheme, id, _] = names.map(|name| backend.last().all(name).join("|"));
    assert_eq!((&*chain, &*scheme, id.len()), ("203.0.113.7, 127.0.0.1", "http", 32));
}

#[tokio::test]
async fn a_host_header_can_name_the_clients_host() {
    let backend = Backend::echo().await;
    for (template, port) in [("{host}", Some("")), ("{host}:8448", Some(":8448")), ("{host}:{port}", None)] {
        let proxy = Proxy::start(&one_route(&[backend.address], &format!("host_header: '{template}'"), "")).await;
        proxy.get_host("App.Test:81", "/").await;
        let port = port.map_or(format!(":{}", proxy.address.port()), str::to_owned);
        assert_eq!(backend.last().all("host"), [format!("app.test{port}")]);
    }
}

#[tokio::test]
async fn a_list_of_schemes_from_a_trusted_proxy_counts_by_its_first() {
    let listeners = "listeners: {address: '127.0.0.1:0', trusted_proxies: 127.0.0.1, redirect_to_https: true}";
    let proxy = Proxy::start(&format!("{listeners}\nroutes: {{respond: {{}}}}")).await;
    for (list, status) in [("https, https", 200), ("HTTPS,http", 200), ("http, https", 301)] {
        assert_eq!(proxy.send("GET /", &[&format!("X-Forwarded-Proto: {list}")], b"").await.status(), status, "{list}");
    }
}

#[tokio::test]
async fn trusted_hops_bounds_how_far_a_list_is_believed() {
    let listeners = "listeners: {address: '127.0.0.1:0', trusted_proxies: [127.0.0.1, 192.0.2.0/24], trusted_hops: 1}";
    let proxy = Proxy::start(&format!("{listeners}\nroutes: {{respond: {{body: '{{client_ip}} {{peer_ip}}'}}}}")).await;
    let response = proxy.send("GET /", &["X-Forwarded-For: 203.0.113.7, 192.0.2.9"], b"").await;
    assert_eq!(response.text(), "192.0.2.9 127.0.0.1");
}

async fn response_headers_are_added_and_follow_the_status(pairing: Pairing) {
    let backend = pairing.echo().await;
    let rules = "methods: GET, response_headers: {add: {Vary: [Origin, Cookie]}, set: {Cache-Control: no-cache}, by_status: \
                 [{status: 200-299, set: {Cache-Control: max-age=60}, add: {X-Good: 'yes'}, remove: X-Inner}]}";
    let proxy = pairing.start(&[backend.address], "", rules).await;
    let mut client = proxy.client();
    let asked = ["X-Reply-Vary: Accept", "X-Reply-X-Inner: 1"];
    let good = client.send("GET /", &asked, b"").await;
    assert_eq!((good.all("vary"), good.all("cache-control")), (vec!["Accept", "Origin", "Cookie"], vec!["max-age=60"]));
    assert_eq!((good.header("x-good"), good.header("x-inner")), (Some("yes"), None));
    backend.set(crate::support::Mode::Answer(404));
    let missing = client.send("GET /", &asked, b"").await;
    assert_eq!((missing.all("cache-control"), missing.header("x-good")), (vec!["no-cache"], None));
    assert_eq!(missing.header("x-inner"), Some("1"));
    let refused = client.send("DELETE /", &[], b"").await;
    assert_eq!((refused.all("vary"), refused.header("x-good")), (vec!["Origin", "Cookie"], None));
}

async fn a_location_is_rewritten_by_the_first_prefix_that_fits(pairing: Pairing) {
    let backend = pairing.echo().await;
    let rules = "rewrite_response: {location: [{from: 'http://app/', to: /api/}, {from: 'http://root/', to: /}, \
                 {from: 'http://', to: '{scheme}://{header.host}/via/'}]}";
    let proxy = pairing.start(&[backend.address], "", rules).await;
    let mut client = proxy.client();
    for (name, sent, expected) in [
        ("location", "http://app/x?y", "/api/x?y"),
        ("location", "http://root//other.test/", "/other.test/"),
        ("location", "http://b/", "http://app.test/via/b/"),
        ("location", "https://app/x", "https://app/x"),
        ("refresh", "5; URL=http://app/x", "5; URL=/api/x"),
    ] {
        let response = client.send("GET /", &[&format!("X-Reply-{name}: {sent}")], b"").await;
        assert_eq!(response.all(name), [expected]);
    }
}
