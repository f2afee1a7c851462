//! The traffic rules of a route.

use crate::support::{Backend, Driver, H2Client, Pairing, Proxy, Wire, eventually, noise, one_route, request};

across!([usual, h10_to_h1]: max_body_holds_for_every_framing);

both_drivers!(strip_prefix_and_rewrite_change_the_path, header_rules_set_and_remove_both_ways,);

#[tokio::test]
async fn a_redirect_fills_in_its_placeholders() {
    let yaml = r#"
routes:
  - {redirect: {to: "https://{host}{path}?{query}", status: 308}}
  - {path_regex: '^/user/(\d+)$', redirect: {to: "{scheme}://people.test/{1}"}}
"#;
    let proxy = Proxy::start(yaml).await;
    for (target, status, location) in [
        ("/a%20b?c=d", 308, "https://app.test/a%20b?c=d"),
        ("/a", 308, "https://app.test/a"),
        ("/a%0d%0aX:1", 308, "https://app.test/a%0d%0aX:1"),
        ("/user/42", 302, "http://people.test/42"),
    ] {
        let response = proxy.get(target).await;
        assert_eq!((response.status(), response.header("location")), (status, Some(location)));
    }
}

#[tokio::test]
async fn respond_answers_without_a_backend() {
    let yaml = r#"
routes:
  - {path: /empty, respond: {status: 204}}
  - respond: {status: 418, body: '{"you": "{client_ip}"}'}
    response_headers: {set: {Content-Type: application/json}}
"#;
    let proxy = Proxy::start(yaml).await;
    let mut client = proxy.connect().await;
    assert_eq!(client.get("/empty").await.status(), 204);
    assert_eq!(client.exchange(request("HEAD /", &[], b"")).await.status(), 418);
    for response in [client.get("/").await, H2Client::connect(proxy.address).await.get("http://app.test/").await] {
        assert_eq!((response.outcome(), &*response.text()), ((418, ""), r#"{"you": "127.0.0.1"}"#));
        assert_eq!(response.all("content-type"), ["application/json"]);
    }
}

async fn strip_prefix_and_rewrite_change_the_path(driver: Driver) {
    let backend = Backend::echo().await;
    let routes = r#"
  - {path: /strip, strip_prefix: true, upstream: app}
  - {path: /old, rewrite: /new, upstream: app}
  - {path: /whole, rewrite: "/v2{path}", upstream: app}
  - {path: /fixed, rewrite: "/page?from={host}", upstream: app}
  - {path_exact: /exact, rewrite: /other, upstream: app}
  - {path_regex: '^/user/(\d+)/(\w+)$', rewrite: "/{2}/{1}", upstream: app}
"#;
    let proxy = driver.start(&(one_route(&[backend.address], "", "") + routes)).await;
    for (sent, forwarded) in [
        ("/strip/a%2Fb?q=1", "/a%2Fb?q=1"),
        ("/strip", "/"),
        ("/strip?q=1", "/?q=1"),
        ("//%73trip/a", "/a"),
        ("/old/a?q=1", "/new/a?q=1"),
        ("/old", "/new"),
        ("/whole/a?q=1", "/v2/whole/a?q=1"),
        ("/fixed?q=1", "/page?from=app.test"),
        ("/exact?q=1", "/other?q=1"),
        ("/user/42/posts?q=1", "/posts/42?q=1"),
    ] {
        assert_eq!(proxy.get(sent).await.status(), 200, "{sent}");
        assert_eq!(backend.last().target(), forwarded, "{sent}");
    }
}

async fn header_rules_set_and_remove_both_ways(driver: Driver) {
    let backend = Backend::echo().await;
    let rules = "request_headers: {set: {X-Real-Ip: '{client_ip}', X-Forwarded-Proto: https}, remove: [Authorization]}, \
                 response_headers: {set: {Cache-Control: no-store, X-Trace: '{request_id}'}, remove: Server}";
    let proxy = driver.start(&one_route(&[backend.address], "", rules)).await;
    let sent =
        ["x-real-ip: 1", "X-Real-IP: 2", "authorization: a", "X-Reply-Server: a", "X-Reply-Cache-Control: public"];
    let (response, seen) = (proxy.send("GET /", &sent, b"").await, backend.last());
    assert_eq!((seen.all("x-real-ip"), seen.all("x-forwarded-proto")), (vec!["127.0.0.1"], vec!["https"]));
    assert_eq!((seen.header("authorization"), response.header("server")), (None, None));
    assert_eq!((response.all("cache-control"), response.all("x-trace")), (vec!["no-store"], seen.all("x-request-id")));
}

#[tokio::test]
async fn allow_and_deny_judge_the_real_client() {
    let backend = Backend::echo().await;
    let yaml = one_route(&[backend.address], "", "allow: [203.0.113.0/24, '2001:db8::/32'], deny: 203.0.113.66/32")
        + "listeners: [{address: '127.0.0.1:0', proxy_protocol: true, trusted_proxies: 192.0.2.0/24}]";
    let proxy = Proxy::start(&yaml).await;
    for (peer, claimed, allowed) in [
        ("TCP4 203.0.113.7 192.0.2.1", "198.51.100.1", true),
        ("TCP6 2001:db8::7 2001:db8::1", "198.51.100.1", true),
        ("TCP4 203.0.113.66 192.0.2.1", "203.0.113.7", false),
        ("TCP6 ::ffff:203.0.113.66 2001:db8::1", "203.0.113.7", false),
        ("TCP4 198.51.100.1 192.0.2.1", "203.0.113.7", false),
        ("TCP4 192.0.2.9 192.0.2.1", "203.0.113.7", true),
        ("TCP4 192.0.2.9 192.0.2.1", "203.0.113.7, 192.0.2.8", true),
        ("TCP4 192.0.2.9 192.0.2.1", "203.0.113.7, 198.51.100.1", false),
    ] {
        let mut client = proxy.connect().await;
        client.send(format!("PROXY {peer} 50000 443\r\n")).await;
        let response = client.exchange(request("GET /", &[&format!("X-Forwarded-For: {claimed}")], b"")).await;
        let expected = if allowed { (200, "") } else { (403, "http_request_denied") };
        assert_eq!(response.outcome(), expected, "{peer} claiming {claimed}");
    }
    assert_eq!(backend.count(), 4);
}

async fn max_body_holds_for_every_framing(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "max_body: 1KiB").await;
    let mut client = proxy.client();
    for (body, expected) in [(noise(1024), (200, "")), (noise(1025), (413, "http_request_error"))] {
        for &framing in pairing.framings() {
            let mut call = client.begin_upload("POST /", &[], framing, body.len()).await;
            // The refusal may come, and end the upload, before all is sent.
            for piece in body.chunks(100) {
                _ = call.sender.write(piece).await;
            }
            _ = call.sender.end(&[]).await;
            assert_eq!(call.finish().await.outcome(), expected, "{framing:?}");
        }
    }
    assert_eq!(backend.count(), pairing.framings().len());
}

#[tokio::test]
async fn a_rate_limit_counts_each_client_and_outlives_a_reload() {
    let backend = Backend::echo().await;
    let yaml = one_route(&[backend.address], "", "rate_limit: {per_second: 0.01, burst: 3}");
    let proxy = Proxy::start(&format!("{yaml}threads: 2")).await;
    for status in [200, 200, 200, 429, 429, 429] {
        assert_eq!(proxy.get("/").await.status(), status);
    }
    proxy.reload(&format!("{yaml}  - {{path: /other, upstream: app}}\nthreads: 2")).await;
    let refused = proxy.get("/").await;
    assert_eq!((refused.outcome(), refused.header("retry-after").is_some()), ((429, "http_request_denied"), true));
    assert_eq!(proxy.get("/other").await.status(), 200);
    assert_eq!(Wire::connect_from([127, 0, 0, 2].into(), proxy.address).await.get("/").await.status(), 200);
}

#[tokio::test]
async fn a_rate_limit_refills() {
    let proxy = Proxy::start("routes: [{respond: {status: 200}, rate_limit: {per_second: 4, burst: 1}}]").await;
    for status in [429, 200] {
        eventually(&format!("a request gets {status}"), async || proxy.get("/").await.status() == status).await;
    }
}

#[tokio::test]
async fn a_route_overrides_the_defaults() {
    let yaml = "defaults: {methods: GET}\nroutes: [{respond: {status: 200}}, {path: /up, methods: PUT, respond: {status: 200}}]";
    let proxy = Proxy::start(yaml).await;
    for (start, status) in [("GET /", 200), ("PUT /", 405), ("GET /up", 405), ("PUT /up", 200)] {
        assert_eq!(proxy.send(start, &[], b"").await.status(), status, "{start}");
    }
}

#[tokio::test]
async fn the_max_body_of_a_redirect_does_not_limit_the_path_with_a_final_slash() {
    let backend = Backend::echo().await;
    let yaml = one_route(&[backend.address], "", "path_regex: '^/api/'");
    let proxy = Proxy::start(&format!("{yaml}  - {{path_exact: /api, redirect: {{to: /api/}}, max_body: 4}}\n")).await;
    assert_eq!(proxy.send("POST /api/", &[], b"a long body").await.status(), 200);
    assert_eq!(proxy.send("POST /api", &[], b"a long body").await.status(), 413);
}
