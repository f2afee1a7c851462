//! When a connection to a backend is opened, shared and given up.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use h2::Reason;

use crate::support::{Backend, Driver, Frames, Mode, Pairing, Proxy, Stream, Wire};

across!([h10_to_h1, h1_to_h1, h2_to_h1]: an_announced_keep_alive_timeout_is_kept_for_an_upload);
across!([h1_to_h1, h2_to_h1, h1_to_h1_pingora, h2_to_h1_pingora]: an_announced_keep_alive_timeout_is_kept);
across!([h1_to_h2, h2_to_h2, h2_to_h2_pingora]:
    a_crowd_opens_one_http2_connection,
    further_connections_open_at_the_backends_limit_of_streams,
    a_connection_is_not_used_again_after_goaway,
    a_connection_is_not_used_again_after_a_response_timeout,
    a_refused_stream_is_retried,
    a_stream_that_goaway_excludes_is_retried,
    cancelled_requests_harm_no_other_on_their_connection,
);
across!([h1_to_h2, h2_to_h2]:
    a_post_that_goaway_includes_is_not_repeated,
    an_unread_upload_does_not_stop_later_ones_at_a_backend_with_one_window,
);
across!([h2_to_h2]: a_connection_is_not_used_again_after_150_cancelled_requests);

/// A POST, which is retried only with proof, or else the request that Pingora forwards.
fn typical(pairing: Pairing) -> (&'static str, &'static [u8]) {
    match pairing.driver {
        Driver::Express => ("POST /", b"order"),
        Driver::Pingora => ("GET /", b""),
    }
}

async fn an_announced_keep_alive_timeout_is_kept(pairing: Pairing) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut call = client.begin("GET /", &[]).await;
    assert_closed_after_its_announcement(incoming.next().await, &mut call).await;
}

async fn an_announced_keep_alive_timeout_is_kept_for_an_upload(pairing: Pairing) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = pairing.start(&[backend.address], "", "compress: true").await;
    let mut client = proxy.client();
    for &framing in pairing.framings() {
        let mut call = client.begin_upload("POST /", &["Accept-Encoding: gzip"], framing, 5).await;
        call.send("order").await;
        call.end(&[]).await;
        assert_closed_after_its_announcement(incoming.next().await, &mut call).await;
    }
}

/// The upper bound leaves room for a busy machine. Without the announcement, the close would come after 50 s.
async fn assert_closed_after_its_announcement(mut origin: Wire, call: &mut Stream) {
    origin.request().await.unwrap();
    let answered = Instant::now();
    origin.send("HTTP/1.1 204 No Content\r\nKeep-Alive: timeout=2\r\n\r\n").await;
    assert_eq!(call.finish().await.status(), 204);
    origin.patience = Duration::from_secs(6);
    assert_eq!(origin.rest().await, b"");
    assert!(answered.elapsed() > Duration::from_millis(400), "the connection was not kept at all");
}

/// Sends requests that the backend holds until all have arrived.
async fn hold_together(proxy: &Proxy, backend: &Backend, count: usize) {
    let get = async |_| proxy.client().get("/hold").await.outcome().0;
    let release = async {
        backend.wait_for_requests(backend.count() + count).await;
        backend.release();
    };
    let ((), statuses) = tokio::join!(release, join_all((0..count).map(get)));
    assert_eq!(statuses, vec![200; count]);
}

async fn a_crowd_opens_one_http2_connection(pairing: Pairing) {
    let backend = Backend::h2c_with_streams(100).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    hold_together(&proxy, &backend, 30).await;
    assert_eq!(backend.connections(), 1);
}

async fn further_connections_open_at_the_backends_limit_of_streams(pairing: Pairing) {
    let backend = Backend::h2c_with_streams(2).await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    hold_together(&proxy, &backend, 10).await;
    assert_eq!(backend.connections(), 5);
}

async fn a_connection_is_not_used_again_after_goaway(pairing: Pairing) {
    let (backend, mut incoming) = Backend::manual().await;
    // With no retry, the second request must find the new connection at its first try.
    let proxy = pairing.start(&[backend.address], "retries: 0", "").await;
    let mut client = proxy.client();
    let mut first = client.begin("GET /", &[]).await;
    let mut leaving = Frames::accept(incoming.next().await).await;
    let last = leaving.request().await;
    leaving.go_away(last, Reason::NO_ERROR).await;
    leaving.ping().await;

    let serve = async { answer_one(incoming.next().await).await };
    let (start, body) = typical(pairing);
    let (response, _fresh) = tokio::join!(client.send(start, &[], body), serve);
    assert_eq!(response.outcome(), (204, ""));
    leaving.answer(last).await;
    assert_eq!(first.finish().await.outcome(), (204, ""));
}

async fn answer_one(wire: Wire) -> Frames {
    let mut frames = Frames::accept(wire).await;
    let stream = frames.request().await;
    frames.answer(stream).await;
    frames
}

async fn a_connection_is_not_used_again_after_a_response_timeout(pairing: Pairing) {
    let backend = pairing.echo().await;
    let brief = "  - {path: /hold, upstream: app, timeouts: {response: 200ms}}";
    let proxy = pairing.setup(&(pairing.one_route(&[backend.address], "", "") + brief)).start().await;
    let mut client = proxy.client();
    for (path, status, connections) in [("/", 200, 1), ("/hold", 504, 1), ("/", 200, 2), ("/", 200, 2)] {
        assert_eq!((client.get(path).await.status(), backend.connections()), (status, connections), "{path}");
    }
}

async fn a_refused_stream_is_retried(pairing: Pairing) {
    let refusing = pairing.echo().await;
    let working = pairing.echo().await;
    refusing.set(Mode::Hangup);
    let proxy = pairing.start(&[refusing.address, working.address], "", "").await;
    let (start, body) = typical(pairing);
    for _ in 0..4 {
        let response = proxy.client().send(start, &[], body).await;
        assert_eq!((response.status(), &response.body[..]), (200, body));
    }
    assert!(refusing.count() > 0 && working.count() == 4);
}

async fn a_stream_that_goaway_excludes_is_retried(pairing: Pairing) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let serve = async {
        let mut leaving = Frames::accept(incoming.next().await).await;
        leaving.request().await;
        leaving.go_away(0, Reason::NO_ERROR).await;
        (leaving, answer_one(incoming.next().await).await)
    };
    let (start, body) = typical(pairing);
    let (response, _connections) = tokio::join!(client.send(start, &[], body), serve);
    assert_eq!(response.outcome(), (204, ""));
    assert_eq!(proxy.logged("status", 204).await["tries"], 2);
}

async fn a_post_that_goaway_includes_is_not_repeated(pairing: Pairing) {
    for reason in [Reason::NO_ERROR, Reason::INTERNAL_ERROR, Reason::REFUSED_STREAM] {
        let (backend, mut incoming) = Backend::manual().await;
        let proxy = pairing.start(&[backend.address], "", "").await;
        let mut client = proxy.client();
        let read_and_close = async {
            let mut leaving = Frames::accept(incoming.next().await).await;
            let last = leaving.request().await;
            leaving.go_away(last, reason).await;
            leaving.ping().await;
        };
        let (response, ()) = tokio::join!(client.send("POST /", &[], b"order"), read_and_close);
        assert_eq!((response.outcome(), backend.connections()), ((502, "connection_terminated"), 1), "{reason:?}");
    }
}

async fn cancelled_requests_harm_no_other_on_their_connection(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    let mut lasting = client.begin("GET /lasting", &[]).await;
    let mut lasting_origin = requests.next().await;
    // More than a connection has streams, so any that stayed counted would open a second one.
    for _ in 0..120 {
        let mut call = client.begin("GET /cancelled", &[]).await;
        let mut origin = requests.next().await;
        origin.respond(200, &[]).await;
        origin.send("unread").await;
        call.head().await;
        drop(call);
        origin.sender.flood().await;
        origin.wait_until_abandoned().await;
    }
    lasting_origin.reply(200, &[], b"whole").await;
    assert_eq!((&*lasting.finish().await.text(), backend.connections()), ("whole", 1));
}

async fn a_connection_is_not_used_again_after_150_cancelled_requests(pairing: Pairing) {
    let (backend, mut requests) = pairing.manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut client = proxy.client();
    for number in 1..=151 {
        let call = client.begin("GET /cancelled", &[]).await;
        let mut origin = requests.next().await;
        assert_eq!(backend.connections(), if number <= 150 { 1 } else { 2 }, "request {number}");
        drop(call);
        origin.wait_until_abandoned().await;
    }
}

/// The backend keeps HTTP/2's default windows, where one stream's is as large as the connection's.
async fn an_unread_upload_does_not_stop_later_ones_at_a_backend_with_one_window(pairing: Pairing) {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let mut first = proxy.client();
    let mut stalled = first.open("POST /unread", &[]).await;
    let _full = Frames::accept(incoming.next().await).await;
    stalled.sender.flood().await;

    let mut second = proxy.client();
    let serve = async { answer_one(incoming.next().await).await };
    let (response, _fresh) = tokio::join!(second.send("POST /", &[], b"order"), serve);
    assert_eq!(response.outcome(), (204, ""));
}
