//! `buffering.request`.

use crate::support::{Backend, Framing, Pairing, Setup, noise, one_route, pause};

const ON: &str = "buffering: {request: true}";

across!([usual, http10, tls]: a_body_arrives_whole_and_with_its_length);
across!([usual]:
    no_backend_is_asked_before_the_body_has_ended,
    a_body_that_stalls_or_is_too_large_reaches_no_backend,
    a_client_that_waits_for_a_100_gets_it,
);
across!([h2_to_h2]: a_grpc_stream_is_not_held_back);

async fn a_body_arrives_whole_and_with_its_length(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", ON).await;
    let mut client = proxy.client();
    for length in [1, 65_536, 65_537, 1_000_003] {
        let body = noise(length);
        for &framing in pairing.framings() {
            let response = client.upload("POST /", &[], framing, &body).await;
            assert!(response.status() == 200 && response.body == body, "{length} {framing:?}");
            let seen = backend.last();
            assert_eq!(
                (seen.all("content-length"), seen.header("transfer-encoding")),
                (vec![&*length.to_string()], None)
            );
        }
    }
}

async fn no_backend_is_asked_before_the_body_has_ended(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", ON).await;
    let mut client = proxy.client();
    let mut call = client.begin_upload("POST /", &[], Framing::Streamed, 0).await;
    call.sender.write(&noise(200_000)).await.unwrap();
    pause(200).await;
    assert_eq!(backend.connections(), 0);
    call.sender.end(&[]).await.unwrap();
    assert_eq!(call.finish().await.body.len(), 200_000);
}

async fn a_body_that_stalls_or_is_too_large_reaches_no_backend(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy =
        pairing.start(&[backend.address], "", &format!("{ON}, max_body: 1000, timeouts: {{idle: 300ms}}")).await;
    for (length, status) in [(1000, 408), (1001, 413)] {
        let mut client = proxy.client();
        let mut call = client.begin_upload("POST /", &[], Framing::Streamed, 0).await;
        call.sender.write(&noise(length)).await.unwrap();
        assert_eq!(call.finish().await.status(), status);
    }
    assert_eq!(backend.connections(), 0);
}

async fn a_client_that_waits_for_a_100_gets_it(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", ON).await;
    let mut client = proxy.client();
    let mut call = client.begin_upload("POST /", &["Expect: 100-continue"], Framing::Sized, 2).await;
    assert_eq!(call.receiver.head().await.unwrap().status(), 100);
    assert_eq!(call.send_and_finish(b"ok").await.unwrap().body, b"ok");
}

async fn a_grpc_stream_is_not_held_back(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", ON).await;
    let mut client = proxy.client();
    let mut call = client.open("POST /a.B/C", &["Content-Type: application/grpc"]).await;
    call.sender.write(b"\0\0\0\0\x01a").await.unwrap();
    assert_eq!(call.receiver.head().await.unwrap().status(), 200);
    assert_eq!(call.receiver.take(6).await.unwrap(), b"\0\0\0\0\x01a");
}

#[tokio::test]
async fn without_room_for_a_file_the_rest_is_streamed() {
    let backend = Backend::echo().await;
    let proxy = Setup::new(&one_route(&[backend.address], "", ON)).env("TMPDIR", "/nonexistent").start().await;
    let body = noise(1_000_003);
    let response = proxy.client().upload("POST /", &[], Framing::Streamed, &body).await;
    assert!(response.status() == 200 && response.body == body);
    assert_eq!(backend.last().header("transfer-encoding"), Some("chunked"));
    proxy.wait_for_diagnostic("cannot be buffered in /nonexistent").await;
}
