//! gRPC: two-way streams, and failures in the form that its clients read.

use crate::support::{Client, Pairing, Requests, Stream, noise, pause, vacant_address};

across!([h2_to_h2, h2_to_h2_tls]:
    a_call_streams_both_ways_and_keeps_its_trailers,
    a_backend_that_dies_mid_stream_gives_status_14,
);
across!([h2_to_h2]:
    a_busy_upload_outlives_the_response_timeout,
    own_errors_arrive_as_a_status_in_the_head,
    a_backend_that_resets_the_stream_gives_status_14,
    a_timeout_before_the_head_gives_status_4,
    a_timeout_mid_stream_gives_status_4,
    a_status_in_the_backends_head_ends_the_stream_there,
    a_backend_may_end_a_call_whose_upload_is_open,
    a_cancelled_call_is_cancelled_at_the_backend,
);
across!([h2_to_h1, h2_to_h2]: a_cut_grpc_web_response_is_reset);

const CONTENT_TYPE: &str = "Content-Type: application/grpc";
const GRPC: [&str; 2] = [CONTENT_TYPE, "TE: trailers"];
const MESSAGE: &[u8] = b"\0\0\0\0\x01x";

/// Opens a call, and sends one message each way. Gives the client's end and the backend's.
async fn chat(client: &mut Client, requests: &mut Requests) -> (Stream, Stream) {
    let mut call = client.open("POST /echo.Echo/Chat", &GRPC).await;
    call.send(MESSAGE).await;
    let mut origin = requests.next().await;
    assert_eq!(origin.take(MESSAGE.len()).await, MESSAGE);
    origin.respond(200, &[CONTENT_TYPE]).await;
    origin.send(MESSAGE).await;
    assert_eq!(call.take(MESSAGE.len()).await, MESSAGE);
    (call, origin)
}

async fn assert_ends_with_status(call: &mut Stream, status: u8) {
    let trailers = call.finish().await.trailer_lines();
    assert!(trailers.contains(&format!("grpc-status: {status}")), "{trailers:?}");
}

async fn a_call_streams_both_ways_and_keeps_its_trailers(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "compress: true").await;
    let mut client = proxy.client();
    let mut call = client.open("POST /echo.Echo/Chat", &[GRPC[0], GRPC[1], "Accept-Encoding: gzip"]).await;
    for _ in 0..3 {
        call.send(MESSAGE).await;
        assert_eq!(call.take(MESSAGE.len()).await, MESSAGE);
    }
    // More than any window, in both directions at once.
    let long = noise(6 << 20);
    let (sent, received) = tokio::join!(call.sender.write(&long), call.receiver.take(long.len()));
    assert!(sent.is_ok() && received.unwrap() == long);
    call.end(&[]).await;
    assert_eq!(call.finish().await.trailer_lines(), ["grpc-status: 0", "x-trailer: kept"]);
    assert_eq!(backend.last().header("te"), Some("trailers"));
}

async fn a_busy_upload_outlives_the_response_timeout(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {response: 1s}").await;
    let mut client = proxy.client();
    let mut call = client.open("POST /hold", &GRPC).await;
    for _ in 0..15 {
        call.send(MESSAGE).await;
        pause(100).await;
    }
    backend.release();
    call.end(&[]).await;
    assert_eq!(call.finish().await.body, MESSAGE.repeat(15));
}

async fn own_errors_arrive_as_a_status_in_the_head(pairing: Pairing) {
    let proxy = pairing.start(&[vacant_address()], "", "host: app.test").await;
    let mut client = proxy.client();
    for (host, code) in [("Host: app.test", "14"), ("Host: other.test", "12")] {
        let response = client.send("POST /echo.Echo/Say", &[GRPC[0], GRPC[1], host], MESSAGE).await;
        assert_eq!((response.status(), response.header("grpc-status"), response.body.len()), (200, Some(code), 0));
    }
}

async fn a_backend_that_dies_mid_stream_gives_status_14(pairing: Pairing) {
    let (mut backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let (mut two_way, _origin) = chat(&mut client, &mut requests).await;
    let (mut one_way, mut origin) = chat(&mut client, &mut requests).await;
    one_way.end(&[]).await;
    origin.finish().await;
    backend.kill().await;
    assert_ends_with_status(&mut two_way, 14).await;
    assert_ends_with_status(&mut one_way, 14).await;
}

async fn a_backend_that_resets_the_stream_gives_status_14(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let (mut call, origin) = chat(&mut client, &mut requests).await;
    drop(origin);
    assert_ends_with_status(&mut call, 14).await;
}

async fn a_timeout_before_the_head_gives_status_4(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {response: 200ms}").await;
    let response = proxy.client().send("POST /hold", &GRPC, MESSAGE).await;
    assert_eq!((response.status(), response.header("grpc-status")), (200, Some("4")));
}

async fn a_timeout_mid_stream_gives_status_4(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {idle: 1s}").await;
    let mut client = proxy.client();
    let (mut two_way, _origin) = chat(&mut client, &mut requests).await;
    let (mut one_way, _origin) = chat(&mut client, &mut requests).await;
    one_way.end(&[]).await;
    assert_ends_with_status(&mut two_way, 4).await;
    assert_ends_with_status(&mut one_way, 4).await;
}

/// gRPC calls this form "trailers only". Its clients refuse it if even an empty DATA frame follows the head.
async fn a_status_in_the_backends_head_ends_the_stream_there(pairing: Pairing) {
    let backend = pairing.scripted(|mut origin| async move {
        origin.finish().await;
        origin.sender.head(200, &[CONTENT_TYPE, "grpc-status: 5"], true).await.ok()?;
        Some(origin)
    });
    let backend = backend.await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.begin("POST /echo.Echo/Fail", &GRPC).await;
    assert_eq!(call.head().await.header("grpc-status"), Some("5"));
    assert_eq!(call.receiver.next_frame().await, None);
}

async fn a_backend_may_end_a_call_whose_upload_is_open(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let (mut call, mut origin) = chat(&mut client, &mut requests).await;
    origin.end(&["grpc-status: 9"]).await;
    // As gRPC servers do, this follows the trailers with a reset that means no error.
    drop(origin);
    assert_ends_with_status(&mut call, 9).await;
}

async fn a_cancelled_call_is_cancelled_at_the_backend(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let (call, mut origin) = chat(&mut client, &mut requests).await;
    drop(call);
    assert!(origin.is_cut().await);
}

/// A browser cannot see trailers, so a status there would make the response look whole.
async fn a_cut_grpc_web_response_is_reset(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let content_type = ["Content-Type: application/grpc-web+proto"];
    let mut call = client.begin("POST /echo.Echo/Say", &content_type).await;
    let mut origin = requests.next().await;
    origin.respond(200, &content_type).await;
    origin.send(MESSAGE).await;
    assert_eq!(call.take(MESSAGE.len()).await, MESSAGE);
    drop(origin);
    assert!(call.is_cut().await);
}
