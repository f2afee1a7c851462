//! 1xx responses, and `Expect: 100-continue`.

use crate::support::{Backend, Framing, Pairing, Stream, pause};

across!([usual, pingora]:
    interim_responses_arrive_before_the_final_one_is_sent,
    each_interim_response_restarts_the_response_timeout,
    at_most_64_interim_responses_are_passed_on,
);
across!([http10, h10_to_h1_pingora, h10_to_h2_pingora]: an_http10_client_gets_only_the_final_response);
across!([usual]: expect_gets_one_100_and_keeps_the_connection, an_upload_may_get_an_interim_response);
across!([h1_to_h1, h2_to_h1]: a_refused_request_gets_no_100);

const LINK: &str = "Link: </a.css>";

/// Sends this many 103s, and then `ok`.
async fn hinting(pairing: Pairing, hints: usize) -> Backend {
    let script = move |mut origin: Stream| async move {
        for _ in 0..hints {
            origin.respond(103, &[LINK]).await;
        }
        origin.reply(200, &[], b"ok").await;
        Some(origin)
    };
    pairing.scripted(script).await
}

async fn interim_responses_arrive_before_the_final_one_is_sent(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[]).await;
    let mut origin = requests.next().await;
    origin.respond(102, &[]).await;
    assert_eq!(call.head().await.status(), 102);
    origin.respond(103, &[LINK, "Set-Cookie: berthgate-auth-x=1"]).await;
    let hints = call.head().await;
    assert_eq!((hints.status(), hints.all("link"), hints.header("set-cookie")), (103, vec!["</a.css>"], None));
    origin.reply(200, &[], b"ok").await;
    let response = call.finish().await;
    assert_eq!((response.status(), &*response.text(), response.header("link")), (200, "ok", None));
    assert_eq!(proxy.logged("path", "/").await["status"], 200);
}

async fn each_interim_response_restarts_the_response_timeout(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "timeouts: {response: 1s}").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[]).await;
    let mut origin = requests.next().await;
    for _ in 0..8 {
        origin.respond(102, &[]).await;
        pause(200).await;
    }
    origin.reply(200, &[], b"done").await;
    assert_eq!(call.finish().await.outcome(), (200, ""));
}

async fn at_most_64_interim_responses_are_passed_on(pairing: Pairing) {
    let backend = hinting(pairing, 70).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    // The limit is for each request, not for each connection.
    for _ in 0..2 {
        let mut call = client.begin("GET /", &[]).await;
        let mut hints = 0;
        while call.head().await.status() == 103 {
            hints += 1;
        }
        let response = call.finish().await;
        assert_eq!((hints, &*response.text()), (64, "ok"));
        client.keep(call, &response);
    }
    assert_eq!((client.connections, backend.connections()), (1, 1));
}

async fn an_http10_client_gets_only_the_final_response(pairing: Pairing) {
    let backend = hinting(pairing, 2).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut call = proxy.client().begin("GET /", &[]).await;
    assert_eq!(call.head().await.status(), 200);
    assert_eq!(call.finish().await.text(), "ok");
}

async fn an_upload_may_get_an_interim_response(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.open("POST /", &[]).await;
    call.send("first, ").await;
    let mut origin = requests.next().await;
    origin.respond(103, &[LINK]).await;
    assert_eq!(call.head().await.status(), 103);
    call.send("second").await;
    call.end(&[]).await;
    assert_eq!(origin.finish().await.text(), "first, second");
    origin.reply(200, &[], b"ok").await;
    assert_eq!(call.finish().await.text(), "ok");
}

async fn expect_gets_one_100_and_keeps_the_connection(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for &framing in pairing.framings() {
        let mut call = client.begin_upload("PUT /", &["Expect: 100-continue"], framing, 4).await;
        assert_eq!(call.head().await.status(), 100, "{framing:?}");
        call.send("body").await;
        call.end(&[]).await;
        assert_eq!(call.head().await.status(), 200, "{framing:?}");
        let response = call.finish().await;
        assert_eq!((&*response.text(), response.closes()), ("body", false));
        client.keep(call, &response);
    }
    assert_eq!(client.connections, 1);
}

async fn a_refused_request_gets_no_100(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "max_body: 1KiB").await;
    let mut client = proxy.client();
    let mut call = client.begin_upload("PUT /", &["Expect: 100-continue"], Framing::Sized, 5000).await;
    assert_eq!((call.head().await.status(), backend.count()), (413, 0));
}
