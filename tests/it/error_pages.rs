//! `error_pages`, `maintenance`, and what a browser gets without them.

use crate::support::{Backend, Pairing, Proxy, Stream, command, finish, one_route, vacant_address};

across!([usual, pingora]: a_page_replaces_the_backends_error_only_where_it_says_so, a_browser_gets_a_page_and_others_get_text);

const BROWSER: &str = "Accept: text/html,application/xhtml+xml,*/*;q=0.8";

async fn a_browser_gets_a_page_and_others_get_text(pairing: Pairing) {
    let proxy = pairing.start(&[vacant_address()], "", "path: /app").await;
    for (start, title) in [("GET /app", "502 Bad Gateway"), ("GET /other", "404 Not Found")] {
        let page = proxy.client().send(start, &[BROWSER], b"").await;
        assert_eq!(page.header("content-type"), Some("text/html; charset=utf-8"));
        assert!(page.text().contains(&format!("<h1>{title}</h1>")), "{}", page.text());
        assert!(page.text().contains(page.header("x-request-id").unwrap()));
        let text = proxy.client().send(start, &["Accept: */*"], b"").await;
        assert!(text.text().starts_with(&format!("{title}: ")), "{}", text.text());
        assert_eq!(page.outcome(), text.outcome());
    }
}

async fn a_page_replaces_the_backends_error_only_where_it_says_so(pairing: Pairing) {
    let script = |mut origin: Stream| async move {
        let status = origin.finish().await.target()[1..].parse().unwrap();
        origin.reply(status, &["WWW-Authenticate: Bearer", "X-Debug: secret"], b"a stack trace").await;
        Some(origin)
    };
    let backend = pairing.scripted(script).await;
    let pages = "error_pages: [{status: [401], body: 'Log in for {path}', backend: true}, {status: [500], body: Sorry}, \
                 {status: [404], redirect: '/search?missed={path}', backend: true}]";
    let proxy = pairing.start(&[backend.address], "", pages).await;
    let mut client = proxy.client();
    let replaced = client.get("/401").await;
    assert_eq!((replaced.outcome(), replaced.text().as_str()), ((401, ""), "Log in for /401"));
    assert_eq!([replaced.header("www-authenticate"), replaced.header("x-debug")], [Some("Bearer"), None]);
    let moved = client.get("/404").await;
    assert_eq!((moved.status(), moved.header("location")), (302, Some("/search?missed=/404")));
    for target in ["/500", "/403", "/200"] {
        assert_eq!(client.get(target).await.text(), "a stack trace");
    }
    assert!(proxy.logged("status", 401).await["error"].is_null());
    assert_eq!((backend.count(), proxy.backends("app").await[0].1.as_str()), (5, "healthy"));
}

#[tokio::test]
async fn a_file_is_served_however_it_was_saved_and_a_client_cannot_write_into_a_body() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("down.html");
    let utf16: Vec<_> = "\u{feff}<p>Gleich zurück</p>\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(&file, utf16).unwrap();
    let yaml = one_route(&[vacant_address()], "", "");
    let gone =
        "  - {path: /gone, respond: {status: 410}, error_pages: [{status: [410], body: '<p>{header.x-name}</p>'}]}";
    let proxy =
        Proxy::start(&format!("{yaml}{gone}\ndefaults: {{error_pages: [{{status: [500-599], file: {file:?}}}]}}"))
            .await;
    let response = proxy.get("/").await;
    assert_eq!((response.outcome(), response.text().as_str()), ((502, "connection_refused"), "<p>Gleich zurück</p>\n"));
    assert_eq!(proxy.send("GET /gone", &["X-Name: <b>"], b"").await.text(), "<p>%3Cb%3E</p>");
}

#[tokio::test]
async fn maintenance_answers_all_but_the_excepted_networks() {
    let backend = Backend::echo().await;
    let yaml = |setting| {
        one_route(
            &[backend.address],
            "",
            &format!("maintenance: {setting}, error_pages: [{{status: 503, body: Soon}}]"),
        )
    };
    let proxy = Proxy::start(&yaml("true")).await;
    let response = proxy.get("/").await;
    assert_eq!((response.status(), response.all("retry-after"), response.text().as_str()), (503, vec!["60"], "Soon"));
    proxy.reload(&yaml("{retry_after: 10m, except: [192.0.2.0/24]}")).await;
    assert_eq!((proxy.get("/").await.all("retry-after"), backend.count()), (vec!["600"], 0));
    proxy.reload(&yaml("{except: [127.0.0.0/8]}")).await;
    assert_eq!(proxy.get("/").await.status(), 200);
}

#[tokio::test]
async fn faulty_settings_are_refused_with_their_cause() {
    let directory = tempfile::tempdir().unwrap();
    let large = directory.path().join("large.html");
    std::fs::write(&large, vec![b'x'; (256 << 10) + 1]).unwrap();
    for (route, cause) in [
        (format!("error_pages: [{{status: [502], file: {large:?}}}]").as_str(), "the limit of 256 KiB"),
        ("error_pages: [{status: [502], file: /no/such.html}]", "error_pages.0.file: cannot read `/no/such.html`"),
        ("error_pages: [{status: [302], body: x}]", "from 400 to 599"),
        ("error_pages: [{status: [502]}]", "exactly one of"),
        ("cors: true", "name the sites"),
        ("cors: {origins: ['*'], credentials: true}", "every site"),
        ("cors: {origins: [example.com]}", "is not an origin"),
        ("cors: {origins: ['*']}, response_headers: {set: {Access-Control-Max-Age: 1}}", "remove one of the two"),
    ] {
        let file = directory.path().join("berthgate.yaml");
        std::fs::write(&file, one_route(&[vacant_address()], "", route)).unwrap();
        let checked = finish(command(&["check", "-c"]).arg(&file), b"").await;
        assert!(!checked.success && checked.stderr.contains(cause), "{route}: {checked:?}");
    }
}
