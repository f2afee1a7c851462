//! `compress: true`.

use std::io::Write;

use crate::support::{Mode, Pairing, Protocol};

across!([usual, h10_to_h1]: text_is_compressed_in_an_encoding_that_the_client_accepts);
across!([h1_to_h1, h2_to_h2]: what_should_not_be_compressed_is_left_alone);
across!([usual, http10, pingora, h10_to_h1_pingora]: a_download_is_compressed_whatever_its_framing);
across!([usual, pingora]: a_compressed_piece_arrives_before_the_next_is_sent, a_cut_response_does_not_look_whole);

const TEXT: &str = "X-Reply-Content-Type: text/html; charset=utf-8";
const JSON: &str = "Content-Type: application/json";
const GZIP: &str = "Accept-Encoding: gzip";

fn page() -> Vec<u8> {
    (0..10_000).flat_map(|n| format!("<li>{n}</li>").into_bytes()).collect()
}

async fn text_is_compressed_in_an_encoding_that_the_client_accepts(pairing: Pairing) {
    let (backend, page) = (pairing.echo().await, page());
    let proxy = pairing.start(&[backend.address], "", "compress: true").await;
    let mut client = proxy.client();
    for (accepted, encoding) in [
        ("gzip", Some("gzip")),
        ("br", Some("br")),
        ("zstd", Some("zstd")),
        ("zstd;q=0, br;q=0, gzip;q=0.5", Some("gzip")),
        ("gzip;q=0", None),
        ("identity", None),
    ] {
        let headers = [TEXT, "X-Reply-ETag: \"v1\"", &format!("Accept-Encoding: {accepted}")];
        let response = client.send("POST /", &headers, &page).await;
        assert_eq!(response.header("content-encoding"), encoding, "{accepted}");
        assert!(response.decoded() == page, "{accepted}");
        if encoding.is_some() {
            assert!(response.body.len() < page.len() / 2);
            assert!(response.all("vary").concat().to_lowercase().contains("accept-encoding"));
            assert_ne!(response.header("etag"), Some("\"v1\""), "a strong tag names the uncompressed bytes");
        }
    }
}

async fn what_should_not_be_compressed_is_left_alone(pairing: Pairing) {
    let (backend, page) = (pairing.echo().await, page());
    let proxy = pairing
        .setup(&(pairing.one_route(&[backend.address], "", "compress: true") + "  - {path: /off, upstream: app}"))
        .start()
        .await;
    for (path, headers, length, status) in [
        ("/off", &[TEXT][..], 5000, 200),
        ("/", &[TEXT], 255, 200),
        ("/", &["X-Reply-Content-Type: image/png"], 5000, 200),
        ("/", &["X-Reply-Content-Type: text/event-stream"], 5000, 200),
        ("/", &["X-Reply-Content-Type: application/grpc+json"], 5000, 200),
        ("/", &[TEXT, "X-Reply-Cache-Control: public, no-transform"], 5000, 200),
        ("/", &[TEXT, "X-Reply-Content-Encoding: deflate"], 5000, 200),
        ("/", &[TEXT, "X-Reply-Content-Range: bytes 0-4999/9000"], 5000, 206),
    ] {
        backend.set(Mode::Answer(status));
        let response = proxy
            .client()
            .send(&format!("POST {path}"), &[headers, &["Accept-Encoding: gzip"]].concat(), &page[..length])
            .await;
        assert!(
            response.body == page[..length] && !response.all("content-encoding").contains(&"gzip"),
            "{path} {headers:?}"
        );
    }
}

async fn a_download_is_compressed_whatever_its_framing(pairing: Pairing) {
    let backend = pairing.scripted(|mut origin| async move {
        let page = page();
        if origin.head().await.target() == "/sized" {
            origin.reply(200, &[JSON], &page).await;
            return Some(origin);
        }
        origin.respond(200, &[JSON]).await;
        for piece in page.chunks(3000) {
            origin.send(piece).await;
        }
        origin.end(&[]).await;
        Some(origin)
    });
    let backend = backend.await;
    let proxy = pairing.start(&[backend.address], "", "compress: true").await;
    let mut client = proxy.client();
    for start in ["GET /sized", "GET /streamed"] {
        let response = client.send(start, &[GZIP], b"").await;
        assert_eq!(response.header("content-encoding"), Some("gzip"), "{start}");
        assert!(response.decoded() == page(), "{start}");
        if pairing.client != Protocol::Http11 {
            assert_eq!(response.header("transfer-encoding"), None, "{start}");
        }
    }
}

async fn a_compressed_piece_arrives_before_the_next_is_sent(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "compress: true").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[GZIP]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &["Content-Type: application/x-ndjson"]).await;
    let mut decoder = flate2::write::GzDecoder::new(Vec::new());
    for n in 0..3 {
        let line = format!("{{\"step\": {n}}}\n");
        origin.send(&line).await;
        while !decoder.get_ref().ends_with(line.as_bytes()) {
            decoder.write_all(&call.take(1).await).unwrap();
            decoder.flush().unwrap();
        }
    }
}

async fn a_cut_response_does_not_look_whole(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "compress: true").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[GZIP]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &[JSON]).await;
    origin.send(page()).await;
    assert_eq!(call.head().await.header("content-encoding"), Some("gzip"));
    drop(origin);
    assert!(call.is_cut().await);
}
