//! Whose fault a failure is. Three failures in a row eject a backend, but only if they are its own.

use futures_util::future::join_all;

use crate::support::{Backend, Client, Pairing, Proxy, Stream, eventually};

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
