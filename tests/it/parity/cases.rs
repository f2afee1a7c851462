//! Random requests, and the responses that the backend gives them.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use crate::support::{Framing, Pairing, Protocol};

const METHODS: &[&str] = &["GET", "GET", "GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PURGE"];
const SEGMENTS: &[&str] =
    &["a", "strip", "get", "moved", "zip", "zip", "", ".", "..", "%2e%2e", "%61", "b%2Fc", "x;y=1", "é", "%zz"];
const QUERIES: &[&str] = &["", "", "?", "?a=1&b=%20", "?/../x"];
const HOSTS: &[&str] = &["app.test", "app.test", "app.test", "APP.test:8080", "app.test.", "other.test"];
const ACCEPT_GZIP: &str = "accept-encoding:gzip";
const REQUEST_HEADERS: &[&str] = &[
    "Accept: */*",
    ACCEPT_GZIP,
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
    "Date: Sun, 06 Nov 1994 08:49:37 GMT",
    "X-Empty:",
    "Connection: X-Hop",
    "X-Hop: 1",
    "Keep-Alive: timeout=5",
    "Location: /next",
];
const SIZES: &[usize] = &[0, 1, 700, 20_000, 70_000];
const TRAILER: &str = "x-sum: 1";

#[derive(Debug, Clone)]
pub struct Request {
    /// `METHOD TARGET`.
    pub start: String,
    pub host: &'static str,
    pub headers: Vec<&'static str>,
    /// `None` if it has no body.
    pub framing: Option<Framing>,
    pub size: usize,
    pub trailers: Vec<&'static str>,
}

#[derive(Debug, Clone)]
pub struct Response {
    /// How many 103s come first.
    pub hints: usize,
    pub status: u16,
    pub headers: Vec<&'static str>,
    /// `None` if the body ends with the connection.
    pub framing: Option<Framing>,
    pub size: usize,
    pub trailers: Vec<&'static str>,
    pub oddity: Option<Oddity>,
    /// It is false after HEAD, and for a 204 or a 304, whatever the head announces.
    pub has_body: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Oddity {
    /// The head and the body come in small pieces, with pauses.
    Dripped,
    FoldedHeader,
    RepeatedLength,
    /// It breaks off in the middle of the body.
    Cut,
}

pub fn exchanges(pairing: Pairing) -> impl Strategy<Value = (Request, Response)> {
    (requests(), responses()).prop_map(move |(mut request, mut response)| {
        fit_request(&mut request, pairing.client);
        response.has_body = !request.start.starts_with("HEAD ") && !matches!(response.status, 204 | 304);
        fit_response(&mut response, pairing);
        // A compressed body loses its length, and then an HTTP/1.0 client cannot tell a cut from the end.
        if pairing.client == Protocol::Http10 && response.oddity == Some(Oddity::Cut) {
            request.headers.retain(|header| *header != ACCEPT_GZIP);
        }
        (request, response)
    })
}

fn requests() -> impl Strategy<Value = Request> {
    let path = prop::collection::vec(select(SEGMENTS), 0..4);
    let start = (select(METHODS), path, select(QUERIES))
        .prop_map(|(method, path, query)| format!("{method} /{}{query}", path.join("/")));
    // Most have no body, since the drivers share the code for the others.
    let framing = prop_oneof![4 => Just(None), 1 => Just(Some(Framing::Sized)), 1 => Just(Some(Framing::Streamed))];
    (start, select(HOSTS), subsequence(REQUEST_HEADERS, 0..6), framing, select(SIZES), trailers()).prop_map(
        |(start, host, headers, framing, size, trailers)| Request { start, host, headers, framing, size, trailers },
    )
}

fn responses() -> impl Strategy<Value = Response> {
    let hints = select(&[0, 0, 0, 1, 3][..]);
    let status = select(&[200, 200, 200, 204, 304, 404, 500][..]);
    let framing = prop::option::weighted(0.8, select(&[Framing::Sized, Framing::Streamed][..]));
    let oddities = &[Oddity::Dripped, Oddity::FoldedHeader, Oddity::RepeatedLength, Oddity::Cut];
    let oddity = prop::option::weighted(0.6, select(&oddities[..]));
    (hints, status, subsequence(RESPONSE_HEADERS, 0..6), framing, select(SIZES), trailers(), oddity).prop_map(
        |(hints, status, headers, framing, size, trailers, oddity)| Response {
            hints,
            status,
            headers,
            framing,
            size,
            trailers,
            oddity,
            has_body: true,
        },
    )
}

fn trailers() -> impl Strategy<Value = Vec<&'static str>> {
    subsequence(vec![TRAILER], 0..=1)
}

/// Takes out what the client's protocol cannot say.
fn fit_request(request: &mut Request, client: Protocol) {
    if client == Protocol::Http2 {
        request.headers.retain(|header| !is_for_one_connection(header));
    }
    if request.framing != Some(Framing::Streamed) {
        request.trailers.clear();
    }
    if request.framing.is_none() {
        request.size = 0;
    }
}

/// Takes out what the backend's protocol cannot say, and any cut that the client's could not show.
fn fit_response(response: &mut Response, pairing: Pairing) {
    if pairing.backend == Protocol::Http2 {
        response.headers.retain(|header| !is_for_one_connection(header));
        response.framing = response.framing.or(Some(Framing::Streamed));
    }
    if response.framing != Some(Framing::Streamed) || !response.has_body {
        response.trailers.clear();
    }
    let is_sized = response.framing == Some(Framing::Sized);
    let end_shows = is_sized || (response.framing.is_some() && pairing.client != Protocol::Http10);
    let is_possible = match response.oddity {
        None | Some(Oddity::Dripped) => true,
        Some(Oddity::FoldedHeader) => pairing.backend != Protocol::Http2,
        Some(Oddity::RepeatedLength) => pairing.backend != Protocol::Http2 && is_sized,
        Some(Oddity::Cut) => response.has_body && response.size > 1 && end_shows,
    };
    if !is_possible {
        response.oddity = None;
    }
}

pub fn is_for_one_connection(header: &str) -> bool {
    ["Connection:", "Keep-Alive:", "Upgrade:"].iter().any(|name| header.starts_with(name))
}
