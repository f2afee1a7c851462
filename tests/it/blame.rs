//! Whose fault a failure is. Three failures in a row eject a backend, but only if they are its own.

use futures_util::future::join_all;
use h2::Reason;

use crate::support::{Backend, Client, Frames, Pairing, Proxy, Stream, eventually, pause};

across!([usual]:
    clients_that_stop_reading_after_a_post_eject_no_backend,
    clients_that_stall_an_upload_eject_no_backend,
    clients_that_leave_during_an_upload_eject_no_backend,
);
across!([usual, pingora]:
    clients_that_stop_reading_after_a_get_eject_no_backend,
    clients_that_leave_eject_no_backend,
    a_backend_that_keeps_three_clients_waiting_is_ejected,
);
across!([h1_to_h1, h2_to_h1]:
    a_backend_that_hangs_up_on_stalled_uploads_is_not_ejected,
    a_backend_that_hangs_up_on_paused_downloads_is_not_ejected,
);
across!([h2_to_h2]: a_backend_that_cancels_streams_is_not_ejected, a_backend_that_resets_streams_with_an_error_is_ejected);

/// Three exchanges at once, since any response that came between the failures would end their row.
struct Three {
    proxy: Proxy,
    calls: Vec<Stream>,
    origins: Vec<Stream>,
    _client: Client,
    _backend: Backend,
}

impl Three {
    /// A POST sends a piece of its body and stays open.
    async fn begin(pairing: Pairing, method: &str, route_options: &str) -> Self {
        let (backend, mut requests) = pairing.manual().await;
        let proxy = pairing.start(&[backend.address], "", route_options).await;
        let mut client = proxy.client();
        let mut calls = Vec::new();
        let mut origins = Vec::new();
        for _ in 0..3 {
            if method == "POST" {
                let mut call = client.open("POST /", &[]).await;
                call.send("order").await;
                calls.push(call);
            } else {
                calls.push(client.begin("GET /", &[]).await);
            }
            origins.push(requests.next().await);
        }
        Self { proxy, calls, origins, _client: client, _backend: backend }
    }

    async fn flood_the_clients(&mut self) {
        let flood = async |origin: &mut Stream| {
            origin.respond(200, &[]).await;
            origin.sender.flood().await;
        };
        join_all(self.origins.iter_mut().map(flood)).await;
    }

    /// Waits until all three have ended. An ejection lasts only a second, but its warning stays.
    async fn ejected(&self) -> bool {
        eventually("all three are logged", async || self.proxy.access_log().len() == 3).await;
        assert!(self.proxy.access_log().iter().all(|line| line["error"].is_string()), "all three should fail");
        self.proxy.backends("app").await[0].1 == "ejected" || self.proxy.diagnostics().contains("is ejected")
    }
}

async fn clients_that_stop_reading_after_a_post_eject_no_backend(pairing: Pairing) {
    let mut three = Three::begin(pairing, "POST", "timeouts: {idle: 1s, response: 1s}").await;
    for (call, origin) in three.calls.iter_mut().zip(&mut three.origins) {
        call.end(&[]).await;
        origin.finish().await;
    }
    three.flood_the_clients().await;
    assert!(!three.ejected().await);
}

async fn clients_that_stop_reading_after_a_get_eject_no_backend(pairing: Pairing) {
    let mut three = Three::begin(pairing, "GET", "timeouts: {idle: 1s}").await;
    three.flood_the_clients().await;
    assert!(!three.ejected().await);
}

async fn clients_that_stall_an_upload_eject_no_backend(pairing: Pairing) {
    let three = Three::begin(pairing, "POST", "timeouts: {idle: 300ms}").await;
    assert!(!three.ejected().await);
}

async fn clients_that_leave_during_an_upload_eject_no_backend(pairing: Pairing) {
    let mut three = Three::begin(pairing, "POST", "").await;
    three.calls.clear();
    assert!(!three.ejected().await);
}

async fn clients_that_leave_eject_no_backend(pairing: Pairing) {
    let mut waiting = Three::begin(pairing, "GET", "").await;
    waiting.calls.clear();
    assert!(!waiting.ejected().await, "before the response");

    let mut reading = Three::begin(pairing, "GET", "").await;
    reading.flood_the_clients().await;
    reading.calls.clear();
    assert!(!reading.ejected().await, "during the response");
}

async fn a_backend_that_keeps_three_clients_waiting_is_ejected(pairing: Pairing) {
    let three = Three::begin(pairing, "GET", "timeouts: {response: 300ms}").await;
    assert!(three.ejected().await);
    three.proxy.wait_for_diagnostic("is ejected").await;
}

async fn a_backend_that_hangs_up_on_stalled_uploads_is_not_ejected(pairing: Pairing) {
    let mut three = Three::begin(pairing, "POST", "").await;
    pause(1500).await;
    three.origins.clear();
    assert!(!three.ejected().await);
}

async fn a_backend_that_hangs_up_on_paused_downloads_is_not_ejected(pairing: Pairing) {
    let mut three = Three::begin(pairing, "GET", "").await;
    three.flood_the_clients().await;
    pause(1500).await;
    three.origins.clear();
    assert_eq!(join_all(three.calls.iter_mut().map(Stream::is_cut)).await, [true; 3]);
    assert!(!three.ejected().await);
}

async fn a_backend_that_cancels_streams_is_not_ejected(pairing: Pairing) {
    assert!(!ejected_after_resets(pairing, Reason::CANCEL).await);
}

async fn a_backend_that_resets_streams_with_an_error_is_ejected(pairing: Pairing) {
    assert!(ejected_after_resets(pairing, Reason::INTERNAL_ERROR).await);
}

/// Three POSTs in a row, of which the last two reuse the connection.
async fn ejected_after_resets(pairing: Pairing, reason: Reason) -> bool {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = pairing.start(&[backend.address], "", "").await;
    let post_three = async {
        for _ in 0..3 {
            assert_eq!(proxy.client().send("POST /", &[], b"").await.status(), 502);
        }
    };
    let reset_three = async {
        let mut frames = Frames::accept(incoming.next().await).await;
        for _ in 0..3 {
            let stream = frames.request().await;
            frames.reset(stream, reason).await;
        }
        frames
    };
    let _connection = tokio::join!(post_three, reset_three);
    // Diagnostics keep their order, so a warning would have come before this line.
    proxy.reload(&pairing.one_route(&[backend.address], "retries: 1", "")).await;
    proxy.diagnostics().contains("is ejected")
}
