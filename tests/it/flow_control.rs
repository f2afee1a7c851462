//! A peer that stops reading holds up its own exchange and no other, and costs bounded memory.

use futures_util::future::join_all;

use crate::support::{Client, Framing, Pairing, Requests, Stream, noise, pause};

across!([usual, pingora]: paused_downloads_hold_up_no_other_client, a_paused_download_goes_on_and_arrives_whole);
across!([h2_to_h1, h2_to_h2, h2_to_h1_pingora, h2_to_h2_pingora]: paused_downloads_hold_up_no_other_stream);
across!([usual]: stalled_uploads_hold_up_no_other_request);

async fn paused_downloads_hold_up_no_other_client(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let memory_before = proxy.memory();
    let mut clients: Vec<_> = (0..9).map(|_| proxy.client()).collect();
    let mut paused = Vec::new();
    for client in &mut clients {
        paused.push(begin_download(client, &mut requests).await);
    }
    join_all(paused.iter_mut().map(|(_, origin)| origin.sender.flood())).await;
    assert_download_passes(&mut proxy.client(), &mut requests).await;
    if let Some((before, after)) = memory_before.zip(proxy.memory()) {
        assert!(after < before + (32 << 10), "the memory grew from {before} KiB to {after} KiB");
    }
}

async fn paused_downloads_hold_up_no_other_stream(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut paused = Vec::new();
    for _ in 0..9 {
        paused.push(begin_download(&mut client, &mut requests).await);
    }
    join_all(paused.iter_mut().map(|(_, origin)| origin.sender.flood())).await;
    assert_download_passes(&mut client, &mut requests).await;
}

/// Gives the client's end and the backend's.
async fn begin_download(client: &mut Client, requests: &mut Requests) -> (Stream, Stream) {
    let call = client.begin("GET /long", &[]).await;
    let mut origin = requests.next().await;
    origin.respond(200, &[]).await;
    (call, origin)
}

async fn assert_download_passes(client: &mut Client, requests: &mut Requests) {
    let body = noise(100_000);
    let mut call = client.begin("GET /short", &[]).await;
    let mut origin = requests.next().await;
    let ((), response) = tokio::join!(origin.reply(200, &[], &body), call.finish());
    assert!(response.body == body);
}

async fn a_paused_download_goes_on_and_arrives_whole(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let (mut call, mut origin) = begin_download(&mut client, &mut requests).await;
    let body = noise(12 << 20);
    let send = async {
        for piece in body.chunks(50_000) {
            origin.send(piece).await;
        }
        origin.end(&[]).await;
    };
    let receive = async {
        pause(300).await;
        call.finish().await
    };
    assert!(tokio::join!(send, receive).1.body == body);
    assert_eq!(proxy.logged("path", "/long").await["bytes"], body.len());
}

/// An HTTP/2 client sends all of them on one connection, and an HTTP/2 backend gets them on one.
async fn stalled_uploads_hold_up_no_other_request(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut stalled = Vec::new();
    for _ in 0..5 {
        let mut call = client.open("POST /unread", &[]).await;
        call.send("begun").await;
        stalled.push((call, requests.next().await));
    }
    join_all(stalled.iter_mut().map(|(call, _)| call.sender.flood())).await;

    let body = noise(100_000);
    let answer = async {
        let mut origin = requests.next().await;
        assert!(origin.finish().await.body == body);
        origin.reply(200, &[], b"read").await;
        origin
    };
    let (response, _origin) = tokio::join!(client.upload("POST /read", &[], Framing::Sized, &body), answer);
    assert_eq!(response.text(), "read");
}
