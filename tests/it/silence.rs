//! The default limits on silence: a minute, or an hour where silence is normal. The tests move the proxy's clock.

use crate::support::{Backend, Client, Clock, Framing, Pairing, Protocol, Proxy, Stream};

across!([usual]:
    #[ignore = "needs libfaketime"]
    an_event_stream_that_a_post_opens_may_be_silent_for_70_seconds,
    #[ignore = "needs libfaketime"]
    a_stalled_grpc_upload_gets_an_hour_only_between_http2_peers,
    #[ignore = "needs libfaketime"]
    a_grpc_call_waits_an_hour_only_for_an_http2_backend,
    #[ignore = "needs libfaketime"]
    a_response_that_says_grpc_may_be_silent_for_70_seconds,
);
across!([pingora]:
    #[ignore = "needs libfaketime"]
    an_event_stream_that_a_get_opens_may_be_silent_for_70_seconds,
);

const GRPC: &str = "Content-Type: application/grpc";
const EVENTS: &str = "Content-Type: text/event-stream";

/// One exchange through a proxy whose clock has stopped.
struct Silent {
    proxy: Proxy,
    clock: Clock,
    call: Stream,
    origin: Stream,
    _client: Client,
    _backend: Backend,
}

impl Silent {
    /// With a framing it is a POST, which sends five bytes and has yet to end. Without one it is a GET.
    async fn begin(pairing: Pairing, upload: Option<Framing>, headers: &[&str]) -> Self {
        let (backend, mut requests) = pairing.manual().await;
        let (mut clock, proxy) = Clock::start(pairing.setup(&pairing.one_route(&[backend.address], "", ""))).await;
        clock.stop(&proxy).await;
        let mut client = proxy.client();
        let call = if let Some(framing) = upload {
            let mut call = client.begin_upload("POST /", headers, framing, 5).await;
            call.send("begun").await;
            call
        } else {
            client.begin("GET /", headers).await
        };
        Self { proxy, clock, call, origin: requests.next().await, _client: client, _backend: backend }
    }

    async fn end_upload(&mut self) {
        self.call.end(&[]).await;
        assert_eq!(self.origin.finish().await.text(), "begun");
    }

    async fn wait(&mut self, seconds: u32) {
        self.clock.advance(&self.proxy, seconds).await;
    }

    async fn assert_response_outlasts_70_seconds(&mut self, content_type: &str) {
        self.origin.respond(200, &[content_type]).await;
        self.origin.send("first").await;
        assert_eq!(self.call.take(5).await, b"first");
        self.wait(70).await;
        self.origin.send("later").await;
        assert_eq!(self.call.take(5).await, b"later");
    }
}

async fn an_event_stream_that_a_post_opens_may_be_silent_for_70_seconds(pairing: Pairing) {
    for &framing in pairing.framings() {
        let mut silent = Silent::begin(pairing, Some(framing), &[]).await;
        silent.end_upload().await;
        silent.assert_response_outlasts_70_seconds(EVENTS).await;
    }
}

async fn an_event_stream_that_a_get_opens_may_be_silent_for_70_seconds(pairing: Pairing) {
    Silent::begin(pairing, None, &[]).await.assert_response_outlasts_70_seconds(EVENTS).await;
}

async fn a_response_that_says_grpc_may_be_silent_for_70_seconds(pairing: Pairing) {
    let mut silent = Silent::begin(pairing, Some(Framing::Streamed), &[GRPC]).await;
    silent.end_upload().await;
    silent.assert_response_outlasts_70_seconds(GRPC).await;
}

async fn a_stalled_grpc_upload_gets_an_hour_only_between_http2_peers(pairing: Pairing) {
    let mut silent = Silent::begin(pairing, Some(Framing::Streamed), &[GRPC]).await;
    assert_eq!(silent.origin.take(5).await, b"begun");
    silent.wait(70).await;
    if pairing.client == Protocol::Http2 && pairing.backend == Protocol::Http2 {
        silent.call.send("later").await;
        assert_eq!(silent.origin.take(5).await, b"later");
        silent.wait(3610).await;
    }
    assert!(silent.origin.is_cut().await);
    assert_eq!(silent.call.head().await.outcome().1, "http_request_error");
}

async fn a_grpc_call_waits_an_hour_only_for_an_http2_backend(pairing: Pairing) {
    let limit = if pairing.backend == Protocol::Http2 { 3600 } else { 60 };
    let mut answered = Silent::begin(pairing, Some(Framing::Sized), &[GRPC]).await;
    answered.end_upload().await;
    answered.wait(limit - 1).await;
    answered.origin.reply(200, &[GRPC], b"late").await;
    assert_eq!(answered.call.finish().await.text(), "late");

    let mut unanswered = Silent::begin(pairing, Some(Framing::Sized), &[GRPC]).await;
    unanswered.end_upload().await;
    unanswered.wait(limit + 1).await;
    assert_eq!(unanswered.call.head().await.outcome().1, "http_response_timeout");
}
