//! Metrics and the access log.

use serde_json::json;

use crate::support::{Backend, Driver, Mode, Proxy, Setup, eventually, one_route};

both_drivers!(requests_are_counted_by_route_upstream_and_code,);

async fn requests_are_counted_by_route_upstream_and_code(driver: Driver) {
    let backend = Backend::echo().await;
    let proxy = driver.start(&one_route(&[backend.address], "", "")).await;
    for status in [200, 200, 418] {
        backend.set(Mode::Answer(status));
        proxy.get("/").await;
    }
    eventually("all are timed", async || {
        proxy.metrics().await.sum("berthgate_request_duration_seconds_count", &[]) == 3.0
    })
    .await;
    let metrics = proxy.metrics().await;
    for (code, count) in [("200", 2.0), ("418", 1.0)] {
        let labels = [("route", "main"), ("upstream", "app"), ("code", code)];
        assert_eq!(metrics.sum("berthgate_requests_total", &labels), count, "{}", metrics.0);
    }
    assert_eq!(metrics.sum("berthgate_backends", &[("upstream", "app"), ("state", "healthy")]), 1.0);
    assert_eq!(metrics.sum("berthgate_problems", &[]), 0.0);
}

#[tokio::test]
async fn no_label_comes_from_a_request() {
    let proxy = Proxy::start("routes: [{host: '*.app.test', respond: {status: 200}}]").await;
    for host in ["Host: marker.app.test", "Host: marker.test"] {
        proxy.send("MARKER /marker?marker", &[host], b"").await;
    }
    proxy.assert_counted(&[], 2).await;
    assert!(!proxy.metrics().await.0.to_lowercase().contains("marker"));
}

#[tokio::test]
async fn the_series_of_a_removed_route_go_away() {
    let backend = Backend::echo().await;
    let kept = "  - {name: kept, path: /kept, respond: {status: 200}}";
    let proxy = Proxy::start(&(one_route(&[backend.address], "", "") + kept)).await;
    let mut client = proxy.connect().await;
    client.get("/kept").await;
    client.get("/").await;
    eventually("the route has series", async || proxy.metrics().await.0.contains("route=\"main\"")).await;
    proxy.reload(&format!("routes:\n{kept}")).await;
    let gone = |text: String| !text.contains("route=\"main\"") && !text.contains("upstream=\"app\"");
    eventually("its series are gone", async || gone(proxy.metrics().await.0)).await;
    proxy.assert_counted(&[("route", "kept")], 1).await;
}

#[tokio::test]
async fn the_log_has_every_field_and_no_query() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "path: /in")).await;
    proxy.send("POST /in/x?token=secret", &[], b"hello").await;
    let line = proxy.logged("path", "/in/x").await;
    let expected = json!({
        "client": "127.0.0.1", "method": "POST", "host": "app.test", "status": 200, "bytes": 5, "route": "main",
        "upstream": "app", "backend": backend.address.to_string(), "tries": 1, "error": null,
        "request_id": backend.last().header("x-request-id"),
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(line.get(key), Some(value), "{key} of {line}");
    }
    assert!(line["duration_ms"].is_number() && line["time"].as_str().unwrap().ends_with('Z'), "{line}");
    assert!(!line.to_string().contains("secret"));

    proxy.get("/out").await;
    assert_eq!(proxy.logged("status", 404).await["error"], "destination_not_found");
}

#[tokio::test]
async fn the_log_stays_json_whatever_a_client_sends() {
    let proxy = Proxy::start("routes: [{respond: {status: 200}}]").await;
    let heads: [&[u8]; 4] = [
        b"GET /\"quoted\"\\ HTTP/1.1\r\nHost: app.test",
        b"GET /\xff\xc3 HTTP/1.1\r\nHost: app.test",
        b"GET / HTTP/1.1\r\nHost: \"\t\xfe",
        b"GET / HTTP/1.1\r\nHost: app.test\r\nX-Request-Id: \"},\\",
    ];
    for head in heads {
        proxy.connect().await.exchange([head, b"\r\n\r\n"].concat()).await;
    }
    eventually("each has a line that parses", async || proxy.access_log().len() == heads.len()).await;
}

#[tokio::test]
async fn traceparent_passes_through_and_its_id_is_logged() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let parent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    proxy.send("GET /traced", &[&format!("traceparent: {parent}")], b"").await;
    assert_eq!(backend.last().all("traceparent"), [parent]);
    assert_eq!(proxy.logged("path", "/traced").await["trace_id"], parent[3..35]);
    proxy.send("GET /garbled", &["traceparent: 00-short"], b"").await;
    assert!(proxy.logged("path", "/garbled").await["trace_id"].is_null());
}

#[tokio::test]
async fn the_log_goes_where_it_is_told_and_is_whole_at_exit() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "an earlier line\n").unwrap();
    for destination in [file.path().to_str().unwrap(), "none"] {
        let mut proxy = Setup::new(&format!("access_log: '{destination}'")).start().await;
        proxy.get("/last").await;
        proxy.signal("INT").await;
        assert!(proxy.exit().await.success());
        assert_eq!(proxy.output(), "");
    }
    let log = std::fs::read_to_string(&file).unwrap();
    assert!(
        matches!(log.lines().collect::<Vec<_>>()[..], ["an earlier line", line] if line.contains("/last")),
        "{log}"
    );
}
