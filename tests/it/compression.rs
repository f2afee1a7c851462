//! `compress: true`.

use std::io::Read;

use crate::support::{Backend, Driver, H2Client, Message, Mode, Proxy, chunked, one_route, request};

both_drivers!(a_response_of_unknown_length_is_compressed_for_every_client,);

const TEXT: &str = "X-Reply-Content-Type: text/html; charset=utf-8";

fn page() -> Vec<u8> {
    (0..10_000).flat_map(|n| format!("<li>{n}</li>").into_bytes()).collect()
}

fn decoded(response: &Message) -> Vec<u8> {
    let (body, mut plain) = (&response.body[..], Vec::new());
    match response.header("content-encoding") {
        Some("gzip") => flate2::read::GzDecoder::new(body).read_to_end(&mut plain),
        Some("br") => brotli::Decompressor::new(body, 4096).read_to_end(&mut plain),
        Some("zstd") => zstd::Decoder::new(body).unwrap().read_to_end(&mut plain),
        _ => return body.to_vec(),
    }
    .expect("the body decodes");
    plain
}

#[tokio::test]
async fn text_is_compressed_in_an_encoding_that_the_client_accepts() {
    let (backend, page) = (Backend::echo().await, page());
    let proxy = Proxy::start(&one_route(&[backend.address], "", "compress: true")).await;
    let mut client = proxy.connect().await;
    for (accepted, encoding) in [
        ("gzip", Some("gzip")),
        ("br", Some("br")),
        ("zstd", Some("zstd")),
        ("zstd;q=0, br;q=0, gzip;q=0.5", Some("gzip")),
        ("gzip;q=0", None),
        ("identity", None),
    ] {
        let headers = [TEXT, "X-Reply-ETag: \"v1\"", &format!("Accept-Encoding: {accepted}")];
        let response = client.exchange(request("POST /", &headers, &page)).await;
        assert_eq!(response.header("content-encoding"), encoding, "{accepted}");
        assert!(decoded(&response) == page, "{accepted}");
        if encoding.is_some() {
            assert!(response.body.len() < page.len() / 2);
            assert!(response.all("vary").concat().to_lowercase().contains("accept-encoding"));
            assert_ne!(response.header("etag"), Some("\"v1\""), "a strong tag names the uncompressed bytes");
        }
    }
}

#[tokio::test]
async fn what_should_not_be_compressed_is_left_alone() {
    let (backend, page) = (Backend::echo().await, page());
    let proxy =
        Proxy::start(&(one_route(&[backend.address], "", "compress: true") + "  - {path: /off, upstream: app}")).await;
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
        let response =
            proxy.send(&format!("POST {path}"), &[headers, &["Accept-Encoding: gzip"]].concat(), &page[..length]).await;
        assert!(
            response.body == page[..length] && !response.all("content-encoding").contains(&"gzip"),
            "{path} {headers:?}"
        );
    }
}

async fn a_response_of_unknown_length_is_compressed_for_every_client(driver: Driver) {
    let head = b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nTransfer-Encoding: chunked\r\n\r\n";
    let backend = Backend::scripted(|_| ([&head[..], &chunked(&page(), 3000)].concat(), false)).await;
    let proxy = driver.start(&one_route(&[backend.address], "", "compress: true")).await;
    let http2 = H2Client::connect(proxy.address).await;
    for response in [
        proxy.send("GET /", &["Accept-Encoding: gzip"], b"").await,
        http2.call("GET", "http://app.test/", &[("accept-encoding", "gzip")], b"").await,
    ] {
        assert!(
            response.header("content-encoding") == Some("gzip") && decoded(&response) == page(),
            "{}",
            response.line
        );
    }
    let old = proxy.connect().await.exchange("GET / HTTP/1.0\r\nHost: app.test\r\nAccept-Encoding: gzip\r\n\r\n").await;
    assert!(old.header("transfer-encoding").is_none() && decoded(&old) == page());
}
