//! The default limits on silence: a minute, or an hour where silence is normal. The tests move the proxy's clock.

use crate::support::{Backend, Client, Clock, Pairing, Protocol, Proxy, Stream};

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
    /// A POST sends a piece of its body and stays open.
    async fn begin(pairing: Pairing, method: &str, headers: &[&str]) -> Self {
        let (backend, mut requests) = pairing.manual().await;
        let (mut clock, proxy) = Clock::start(pairing.setup(&pairing.one_route(&[backend.address], "", ""))).await;
        clock.stop(&proxy).await;
        let mut client = proxy.client();
        let call = if method == "POST" {
            let mut call = client.open("POST /", headers).await;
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
    let mut silent = Silent::begin(pairing, "POST", &[]).await;
    silent.end_upload().await;
    silent.assert_response_outlasts_70_seconds(EVENTS).await;
}

async fn an_event_stream_that_a_get_opens_may_be_silent_for_70_seconds(pairing: Pairing) {
    Silent::begin(pairing, "GET", &[]).await.assert_response_outlasts_70_seconds(EVENTS).await;
}

async fn a_response_that_says_grpc_may_be_silent_for_70_seconds(pairing: Pairing) {
    let mut silent = Silent::begin(pairing, "POST", &[GRPC]).await;
    silent.end_upload().await;
    silent.assert_response_outlasts_70_seconds(GRPC).await;
}

async fn a_stalled_grpc_upload_gets_an_hour_only_between_http2_peers(pairing: Pairing) {
    let mut silent = Silent::begin(pairing, "POST", &[GRPC]).await;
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
    let mut silent = Silent::begin(pairing, "POST", &[GRPC]).await;
    silent.end_upload().await;
    silent.wait(70).await;
    if pairing.backend == Protocol::Http2 {
        silent.origin.reply(200, &[GRPC], b"late").await;
        assert_eq!(silent.call.finish().await.text(), "late");
    } else {
        assert_eq!(silent.call.head().await.outcome().1, "http_response_timeout");
    }
}
