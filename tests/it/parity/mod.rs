//! The drivers and the protocols cannot drift apart.
//!
//! In each pairing, seeded random exchanges must look the same through both drivers, at both ends. And what arrives
//! must be what was sent, which holds the pairings to each other.

mod backend;
mod cases;

use proptest::test_runner::{Config, RngSeed, TestRunner};

use self::backend::PlannedBackend;
use self::cases::{Oddity, Request, Response, exchanges, is_for_one_connection};
use crate::support::{Driver, Message, Pairing, Protocol, Proxy, Stream, noise};

const CASES: u32 = 200;
const RULES: &str = "
  - {host: app.test, path: /strip, strip_prefix: true, upstream: app, response_headers: {set: {X-Path: '{path}'}}}
  - {host: app.test, path: /get, methods: GET, upstream: app, request_headers: {remove: Cookie}}
  - {host: app.test, path: /moved, redirect: {to: 'https://{host}{path}?{query}'}}
  - {host: app.test, path: /zip, compress: true, upstream: app}
";

across!([usual, http10]: both_drivers_show_the_same_to_client_and_backend);

async fn both_drivers_show_the_same_to_client_and_backend(pairing: Pairing) {
    let planned = PlannedBackend::start(pairing).await;
    let yaml = pairing.one_route(&[planned.backend.address], "", "host: app.test") + RULES;
    let express = pairing.setup(&yaml).start().await;
    let pingora = Pairing { driver: Driver::Pingora, ..pairing }.setup(&yaml).start().await;

    // Each pairing has cases of its own.
    let seed = 10 * pairing.client as u64 + pairing.backend as u64;
    let config = Config {
        cases: CASES,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_time: 20_000,
        ..Config::default()
    };
    // proptest blocks its thread, so it cannot have the one that runs the backend.
    let runtime = tokio::runtime::Handle::current();
    let run = move || {
        let result = TestRunner::new(config).run(&exchanges(pairing), |(request, response)| {
            let left = runtime.block_on(observe(&express, &planned, &request, &response));
            let right = runtime.block_on(observe(&pingora, &planned, &request, &response));
            assert_faithful(&left, pairing, &request, &response);
            assert_eq!(left, right, "express is on the left");
            Ok(())
        });
        result.unwrap_or_else(|failure| panic!("{failure}"));
        assert!(planned.backend.count() > CASES as usize, "most cases should reach the backend through both");
    };
    tokio::task::spawn_blocking(run).await.unwrap();
}

#[derive(Debug, PartialEq)]
struct Observation {
    /// The request, if it reached the backend.
    seen: Option<Summary>,
    interim: Vec<Summary>,
    /// `None` if it was cut.
    response: Option<Summary>,
}

/// A message without what may differ: header order, and what belongs to one connection, moment or process.
#[derive(Debug, PartialEq)]
struct Summary {
    /// The request line, or the status.
    line: String,
    headers: Vec<(String, String)>,
    size: usize,
    is_intact: bool,
    trailers: Vec<String>,
}

impl Summary {
    fn of(message: Message) -> Self {
        let body = if message.body.is_empty() { Vec::new() } else { message.decoded() };
        let trailers = message.trailer_lines();
        let line = if message.line.starts_with("HTTP/") { message.status().to_string() } else { message.line };
        let mut headers = message.headers;
        headers.retain(|(name, value)| match name.as_str() {
            "connection" | "transfer-encoding" | "x-request-id" | "x-forwarded-port" => false,
            "date" => value.contains(" 1994 "),
            _ => true,
        });
        headers.sort_by(|a, b| a.0.cmp(&b.0));
        Self { line, headers, size: body.len(), is_intact: body == noise(body.len()), trailers }
    }

    fn count(&self, header: &str) -> usize {
        let (name, value) = header.split_once(':').unwrap();
        self.headers.iter().filter(|(key, got)| key.eq_ignore_ascii_case(name) && got == value.trim()).count()
    }
}

async fn observe(proxy: &Proxy, planned: &PlannedBackend, request: &Request, response: &Response) -> Observation {
    let turn = planned.plan(response);
    let mut client = proxy.client();
    let host = format!("Host: {}", request.host);
    let headers = [&request.headers[..], &[&host]].concat();
    let Stream { mut sender, mut receiver } = match request.framing {
        Some(framing) => client.begin_upload(&request.start, &headers, framing, request.size).await,
        None => client.begin(&request.start, &headers).await,
    };
    let upload = async {
        if request.framing.is_none() {
            return Ok(());
        }
        for piece in noise(request.size).chunks(5000) {
            sender.write(piece).await?;
        }
        sender.end(&request.trailers).await
    };
    let download = async {
        let mut interim = Vec::new();
        loop {
            let head = receiver.head().await.expect("a head arrives");
            if head.status() >= 200 {
                break;
            }
            interim.push(Summary::of(head));
        }
        turn.client_has_head.notify_one();
        (interim, receiver.finish().await.ok().map(Summary::of))
    };
    // A request that is refused may not be read to its end.
    let (_, (interim, response)) = tokio::join!(upload, download);
    let seen = turn.seen.lock().take().map(Summary::of);
    Observation { seen, interim, response }
}

fn assert_faithful(observed: &Observation, pairing: Pairing, request: &Request, response: &Response) {
    let Some(seen) = &observed.seen else {
        let own = observed.response.as_ref().expect("berthgate's own answer is whole");
        assert!(["302", "400", "404", "405"].contains(&&*own.line), "{own:?}");
        return;
    };
    assert_eq!((seen.size, seen.is_intact), (request.size, true), "the upload");
    assert_eq!(seen.trailers, request.trailers, "the upload's trailers");

    let is_http10 = pairing.client == Protocol::Http10;
    assert_eq!(observed.interim.len(), if is_http10 { 0 } else { response.hints }, "interim responses");
    assert_eq!(observed.response.is_none(), response.oddity == Some(Oddity::Cut), "whether it was cut");
    let Some(got) = &observed.response else { return };
    assert_eq!(got.line, response.status.to_string());
    assert_eq!((got.size, got.is_intact), (if response.has_body { response.size } else { 0 }, true), "the body");
    assert_eq!(got.trailers, if is_http10 { &[][..] } else { &response.trailers }, "the trailers");
    for header in &response.headers {
        let is_nominated = *header == "X-Hop: 1" && response.headers.contains(&"Connection: X-Hop");
        let passes = !is_for_one_connection(header) && !is_nominated;
        assert_eq!(got.count(header), usize::from(passes), "{header}");
    }
    assert_eq!(got.count("X-Folded: one two"), usize::from(response.oddity == Some(Oddity::FoldedHeader)));
    assert!(got.headers.iter().filter(|(name, _)| name == "content-length").count() <= 1, "{got:?}");
}
