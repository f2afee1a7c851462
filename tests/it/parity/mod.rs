//! The two drivers cannot drift apart: the same bytes through both must look the same at both ends.

use std::sync::Arc;

use parking_lot::Mutex;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::support::{Backend, Driver, Message, Proxy, chunked, noise, one_route};

const METHODS: &[&str] = &["GET", "GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PURGE"];
const SEGMENTS: &[&str] = &["a", "strip", "get", "moved", "", ".", "..", "%2e%2e", "%61", "b%2Fc", "x;y=1", "é", "%zz"];
const QUERIES: &[&str] = &["", "", "?", "?a=1&b=%20", "?/../x"];
const HOSTS: &[&str] = &["app.test", "app.test", "APP.test:8080", "app.test.", "other.test"];
const REQUEST_HEADERS: &[&str] = &[
    "Accept: */*",
    "accept-encoding:gzip",
    "Cookie: a=1",
    "Cookie: b=2",
    "X-Empty:",
    "X-Padded: \t a  b \t",
    "X-Name: Zoë",
    "X-Forwarded-For: 203.0.113.9",
    "Forwarded: for=203.0.113.9",
    "Connection: X-Hop",
    "Connection: close",
    "X-Hop: 1",
    "Keep-Alive: timeout=5",
    "TE: trailers",
    "Upgrade: h2c",
    "Proxy-Authorization: Basic eDp5",
];
const RESPONSE_HEADERS: &[&str] = &[
    "Content-Type: text/plain",
    "Set-Cookie: a=1",
    "Set-Cookie: b=2",
    "Server: origin",
    "X-Empty:",
    "Connection: X-Hop",
    "X-Hop: 1",
    "Keep-Alive: timeout=5",
    "Location: /next",
];
const RULES: &str = "
  - {host: app.test, path: /strip, strip_prefix: true, upstream: app, response_headers: {set: {X-Path: '{path}'}}}
  - {host: app.test, path: /get, methods: GET, upstream: app, request_headers: {remove: Cookie}}
  - {host: app.test, path: /moved, redirect: {to: 'https://{host}{path}?{query}'}}
";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Framing {
    Length,
    Chunks,
    /// No body for a request; up to the close for a response.
    Neither,
}

/// One side's message.
#[derive(Debug, Clone)]
struct Plan {
    line: String,
    headers: Vec<&'static str>,
    framing: Framing,
    size: usize,
}

impl Plan {
    fn bytes(&self, with_body: bool) -> Vec<u8> {
        let (framing, body) = match self.framing {
            Framing::Length => (format!("Content-Length: {}\r\n", self.size), noise(self.size)),
            Framing::Chunks => ("Transfer-Encoding: chunked\r\n".to_owned(), chunked(&noise(self.size), 5000)),
            Framing::Neither if self.line.starts_with("HTTP/") => {
                ("Connection: close\r\n".to_owned(), noise(self.size))
            }
            Framing::Neither => (String::new(), Vec::new()),
        };
        let headers: String = self.headers.iter().flat_map(|header| [header, "\r\n"]).collect();
        [format!("{}\r\n{framing}{headers}\r\n", self.line).as_bytes(), if with_body { &body } else { &[] }].concat()
    }
}

fn plan(line: impl Strategy<Value = String>, headers: &'static [&'static str]) -> impl Strategy<Value = Plan> {
    let framing = select(&[Framing::Length, Framing::Length, Framing::Neither, Framing::Neither, Framing::Chunks][..]);
    (line, subsequence(headers, 0..5), framing, select(&[0, 1, 700, 20_000, 70_000][..]))
        .prop_map(|(line, headers, framing, size)| Plan { line, headers, framing, size })
}

fn exchanges() -> impl Strategy<Value = (Plan, Plan)> {
    let path = prop::collection::vec(select(SEGMENTS), 0..4);
    let version = prop_oneof![9 => Just("1.1"), 1 => Just("1.0")];
    let request = (select(METHODS), path, select(QUERIES), version, select(HOSTS)).prop_map(
        |(method, path, query, version, host)| {
            format!("{method} /{}{query} HTTP/{version}\r\nHost: {host}", path.join("/"))
        },
    );
    let statuses =
        &["200 OK", "200 OK", "204 No Content", "304 Not Modified", "404 Not Found", "500 Internal Server Error"];
    let response = select(&statuses[..]).prop_map(|status| format!("HTTP/1.1 {status}"));
    (plan(request, REQUEST_HEADERS), plan(response, RESPONSE_HEADERS))
}

/// Leaves out what may differ: header order, and what belongs to one connection, moment or process.
fn comparable(mut message: Message) -> (String, Vec<(String, String)>, usize, bool) {
    let own = ["date", "connection", "transfer-encoding", "x-request-id", "x-forwarded-port"];
    message.headers.retain(|(name, _)| !own.contains(&name.as_str()));
    message.headers.sort_by(|a, b| a.0.cmp(&b.0));
    let line = if message.line.starts_with("HTTP/") { message.status().to_string() } else { message.line };
    (line, message.headers, message.body.len(), message.body == noise(message.body.len()))
}

#[test]
fn both_drivers_show_the_same_to_client_and_backend() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let _context = runtime.enter();
    let next = Arc::new(Mutex::new(None::<Plan>));
    let planned = next.clone();
    let backend = runtime.block_on(Backend::scripted(move |request| {
        let plan = planned.lock().clone().unwrap();
        let with_body = request.method() != "HEAD" && !plan.line.contains("204") && !plan.line.contains("304");
        (plan.bytes(with_body), plan.framing == Framing::Neither)
    }));
    let yaml = one_route(&[backend.address], "", "host: app.test") + RULES;
    let proxies = [Driver::Express, Driver::Pingora].map(|driver| runtime.block_on(driver.start(&yaml)));

    let observe = async |proxy: &Proxy, request: &Plan| {
        let before = backend.count();
        let response = proxy.connect().await.try_exchange(&request.bytes(true)).await;
        (
            response.map(comparable).map_err(|error| error.kind()),
            (backend.count() > before).then(|| comparable(backend.last())),
        )
    };
    let config = Config {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_time: 20_000,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&exchanges(), |(request, response)| {
        *next.lock() = Some(response);
        let [express, pingora] = proxies.each_ref().map(|proxy| runtime.block_on(observe(proxy, &request)));
        prop_assert!(express.0.is_ok(), "no whole response: {:?}", express);
        prop_assert_eq!(express, pingora, "express is on the left");
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
    assert!(backend.count() > 200, "most cases should reach the backend");
}
