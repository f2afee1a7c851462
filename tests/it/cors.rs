//! `cors`. `tests/py/test_cors.py` has a real browser's view.

use crate::support::{Backend, Message, Pairing, Proxy, one_route, vacant_address};

across!([usual, pingora]: only_allowed_origins_are_told_that_they_may_read);
across!([h1_to_h1, h2_to_h2]: a_preflight_is_answered_without_the_backend);

const CORS: &str =
    "cors: {origins: ['https://*.example.com'], credentials: true, expose: [X-Total], headers: [X-Token]}";
const APP: &str = "Origin: https://app.example.com";

fn allowed(response: &Message) -> Vec<&str> {
    response.all("access-control-allow-origin")
}

async fn only_allowed_origins_are_told_that_they_may_read(pairing: Pairing) {
    let backend = pairing.answering(&["Access-Control-Allow-Origin: *", "Vary: Cookie"], b"ok").await;
    let proxy = pairing.start(&[backend.address], "", CORS).await;
    let response = proxy.client().send("GET /", &[APP], b"").await;
    assert_eq!(allowed(&response), ["https://app.example.com"]);
    assert_eq!(response.header("access-control-allow-credentials"), Some("true"));
    assert_eq!(response.header("access-control-expose-headers"), Some("x-total"));
    for headers in [&["Origin: https://example.com.other.test"][..], &["Origin: null"], &[]] {
        let response = proxy.client().send("GET /", headers, b"").await;
        assert_eq!((response.status(), allowed(&response)), (200, vec![]), "{headers:?}");
        assert_eq!(response.all("vary"), ["Cookie", "Origin"]);
    }
}

async fn a_preflight_is_answered_without_the_backend(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", &format!("{CORS}, methods: [GET, PUT]")).await;
    let ask = async |origin: &str, method: &str, headers: &str| {
        let method = format!("Access-Control-Request-Method: {method}");
        let headers = format!("Access-Control-Request-Headers: {headers}");
        proxy.client().send("OPTIONS /", &[origin, &method, &headers], b"").await
    };
    let response = ask(APP, "PUT", "X-Token").await;
    assert_eq!((response.status(), allowed(&response)), (204, vec!["https://app.example.com"]));
    let names = ["access-control-allow-methods", "access-control-allow-headers", "access-control-max-age"];
    assert_eq!(names.map(|name| response.header(name)), [Some("PUT"), Some("x-token"), Some("600")]);
    for (origin, method, headers, cause) in [
        ("Origin: https://other.test", "PUT", "x-token", "this origin"),
        (APP, "DELETE", "x-token", "this method"),
        (APP, "PUT", "x-token, x-other", "these headers"),
    ] {
        let response = ask(origin, method, headers).await;
        assert!(response.status() == 403 && response.text().contains(cause), "{}", response.text());
    }
    assert_eq!(proxy.client().send("OPTIONS /", &[APP], b"").await.status(), 405, "that is no preflight");
    assert_eq!(backend.count(), 0);
}

#[tokio::test]
async fn errors_have_the_headers_too_and_denied_clients_get_no_preflight() {
    let proxy = Proxy::start(&one_route(&[vacant_address()], "", CORS)).await;
    let response = proxy.send("GET /", &[APP], b"").await;
    assert_eq!((response.status(), allowed(&response)), (502, vec!["https://app.example.com"]));

    proxy.reload(&one_route(&[vacant_address()], "", "cors: {origins: '*'}, deny: [127.0.0.0/8]")).await;
    let response = proxy.send("OPTIONS /", &[APP, "Access-Control-Request-Method: PUT"], b"").await;
    assert_eq!((response.status(), allowed(&response), response.header("vary")), (403, vec!["*"], None));
}

#[tokio::test]
async fn a_preflight_goes_to_the_route_for_the_method_that_it_announces() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", &format!("{CORS}, when: {{method: [PUT]}}"))).await;
    for (method, status) in [("PUT", 204), ("DELETE", 404)] {
        let asked = format!("Access-Control-Request-Method: {method}");
        assert_eq!(proxy.send("OPTIONS /", &[APP, &asked], b"").await.status(), status);
    }
    assert_eq!(backend.count(), 0);
}
