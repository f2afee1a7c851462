//! Trailers pass both ways wherever the receiving side can carry them.

use crate::support::{Backend, Framing, Pairing, Protocol, Proxy, Stream, one_route, request};

across!([usual]:
    trailers_pass_both_ways,
    request_trailers_lose_what_only_a_head_may_say,
    trailers_follow_a_compressed_body,
);
across!([usual, pingora]: response_trailers_lose_what_only_a_head_may_say, trailers_may_follow_an_empty_body);
across!([http10, h10_to_h2_pingora]: an_http10_client_gets_the_body_without_its_trailers);
across!([h1_to_h2, h1_to_h2_pingora]: trailers_that_a_sized_response_did_not_announce_are_dropped);
across!([h2_to_h1]: trailers_that_a_sized_upload_did_not_announce_are_dropped);
across!([h2_to_h1, h2_to_h2]: a_sized_upload_that_announces_trailers_keeps_them);
across!([h1_to_h2, h2_to_h2, h1_to_h2_pingora, h2_to_h2_pingora]: a_sized_response_that_announces_trailers_keeps_them);

/// Reads the request, and then sends this response.
async fn trailing(
    pairing: Pairing,
    headers: &'static [&'static str],
    body: &'static [u8],
    trailers: &'static [&'static str],
) -> Backend {
    let script = move |mut origin: Stream| async move {
        origin.finish().await;
        origin.respond(200, headers).await;
        origin.send(body).await;
        origin.end(trailers).await;
        Some(origin)
    };
    pairing.scripted(script).await
}

async fn trailers_pass_both_ways(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.open("POST /", &[]).await;
    call.send("question").await;
    call.end(&["X-Sum: 1", "X-Sum: 2"]).await;
    let mut origin = requests.next().await;
    let seen = origin.finish().await;
    assert_eq!(seen.text(), "question");
    assert_eq!(seen.trailer_lines(), ["x-sum: 1", "x-sum: 2"]);

    origin.respond(200, &[]).await;
    origin.send("answer").await;
    origin.end(&["Server-Timing: db;dur=3", "X-Sum: 3"]).await;
    let response = call.finish().await;
    assert_eq!(response.text(), "answer");
    assert_eq!(response.trailer_lines(), ["server-timing: db;dur=3", "x-sum: 3"]);
}

/// Fields that the h2 library refuses to send, so that only an HTTP/1 peer can try them.
fn hop_by_hop(protocol: Protocol) -> &'static [&'static str] {
    match protocol {
        Protocol::Http2 => &[],
        _ => &["Connection: close", "Keep-Alive: timeout=5", "Transfer-Encoding: chunked", "Upgrade: h2c", "TE: gzip"],
    }
}

async fn request_trailers_lose_what_only_a_head_may_say(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "request_headers: {set: {X-Tenant: a}, remove: X-Debug}").await;
    let trailers = [
        "Content-Length: 4",
        "Host: other.test",
        "Cookie: a=1",
        "Authorization: Basic eDp5",
        "Proxy-Authorization: Basic eDp5",
        "X-Forwarded-For: 203.0.113.9",
        "X-Forwarded-Prefix: /outer",
        "X-Request-Id: chosen",
        "X-Amzn-Oidc-Identity: alice",
        "X-Tenant: b",
        "X-Debug: 1",
        "X-Sum: 1",
    ];
    let mut client = proxy.client();
    let mut call = client.open("POST /", &[]).await;
    call.send("body").await;
    call.end(&[&trailers, hop_by_hop(pairing.client)].concat()).await;
    assert_eq!(call.finish().await.text(), "body");
    assert_eq!(backend.last().trailer_lines(), ["x-sum: 1"]);
}

async fn response_trailers_lose_what_only_a_head_may_say(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "response_headers: {set: {X-Frame: a}, remove: Server}").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &[]).await;
    origin.send("body").await;
    let trailers = ["Content-Length: 4", "Set-Cookie: a=1", "X-Frame: b", "Server: origin", "X-Sum: 1"];
    origin.end(&[&trailers, hop_by_hop(pairing.backend)].concat()).await;
    let response = call.finish().await;
    assert_eq!(response.text(), "body");
    assert_eq!(response.trailer_lines(), ["x-sum: 1"]);
}

async fn trailers_may_follow_an_empty_body(pairing: Pairing) {
    let backend = trailing(pairing, &[], b"", &["X-Sum: 0"]).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for _ in 0..2 {
        assert_eq!(client.get("/").await.trailer_lines(), ["x-sum: 0"]);
    }
    assert_eq!((client.connections, backend.connections()), (1, 1));
}

async fn trailers_follow_a_compressed_body(pairing: Pairing) {
    let backend = trailing(pairing, &["Content-Type: text/plain"], &[b'x'; 5000], &["X-Sum: 1"]).await;
    let proxy = pairing.start(&[backend.address], "", "compress: true").await;
    let response = proxy.client().send("GET /", &["Accept-Encoding: gzip"], b"").await;
    assert_eq!(response.header("content-encoding"), Some("gzip"));
    assert!(response.decoded() == [b'x'; 5000]);
    assert_eq!(response.trailer_lines(), ["x-sum: 1"]);
}

async fn an_http10_client_gets_the_body_without_its_trailers(pairing: Pairing) {
    let backend = trailing(pairing, &["Trailer: X-Sum"], b"body", &["X-Sum: 1"]).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let response = proxy.client().get("/").await;
    assert_eq!((response.header("transfer-encoding"), &*response.text()), (None, "body"));
}

async fn a_sized_upload_that_announces_trailers_keeps_them(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.begin_upload("POST /", &["Trailer: X-Sum"], Framing::Sized, 4).await;
    call.send("body").await;
    call.end(&["X-Sum: 1"]).await;
    assert_eq!(call.finish().await.text(), "body");
    let seen = backend.last();
    assert_eq!(seen.trailer_lines(), ["x-sum: 1"]);
    if pairing.backend == Protocol::Http11 {
        assert_eq!((seen.all("transfer-encoding"), seen.header("content-length")), (vec!["chunked"], None));
    }
}

async fn a_sized_response_that_announces_trailers_keeps_them(pairing: Pairing) {
    let backend = trailing(pairing, &["Content-Length: 4", "Trailer: X-Sum"], b"body", &["X-Sum: 1"]).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let response = proxy.client().get("/").await;
    assert_eq!(response.text(), "body");
    assert_eq!(response.trailer_lines(), ["x-sum: 1"]);
    if pairing.client == Protocol::Http11 {
        assert_eq!((response.all("transfer-encoding"), response.header("content-length")), (vec!["chunked"], None));
    }
}

async fn trailers_that_a_sized_response_did_not_announce_are_dropped(pairing: Pairing) {
    let backend = trailing(pairing, &["Content-Length: 4"], b"body", &["X-Sum: 1"]).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    // Any byte of them would spoil the second response.
    for _ in 0..2 {
        let response = client.get("/").await;
        assert_eq!(
            (response.method(), response.all("content-length"), &*response.text()),
            ("HTTP/1.1", vec!["4"], "body")
        );
    }
    assert_eq!(client.connections, 1);
}

async fn trailers_that_a_sized_upload_did_not_announce_are_dropped(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for _ in 0..2 {
        let mut call = client.begin_upload("POST /", &[], Framing::Sized, 4).await;
        call.send("body").await;
        call.end(&["X-Sum: 1"]).await;
        assert_eq!(call.finish().await.text(), "body");
        assert_eq!((&*backend.last().line, backend.last().all("content-length")), ("POST / HTTP/1.1", vec!["4"]));
    }
    assert_eq!((backend.count(), backend.connections()), (2, 1));
}

#[tokio::test]
async fn chunk_extensions_are_dropped_both_ways() {
    const SENT: &str = "4;name=value\r\nbody\r\n0;last\r\n\r\n";
    const PASSED: &[u8] = b"4\r\nbody\r\n0\r\n\r\n";
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    client.send(request("POST /", &["Transfer-Encoding: chunked"], SENT.as_bytes())).await;
    let mut origin = incoming.next().await;
    origin.head().await.unwrap();
    assert_eq!(origin.take(PASSED.len()).await.unwrap(), PASSED);
    origin.send(format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{SENT}")).await;
    client.head().await.unwrap();
    assert_eq!(client.take(PASSED.len()).await.unwrap(), PASSED);
}
