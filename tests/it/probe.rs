//! The probe: in a deployment, a POST on a kept HTTP/1.1 connection begins with six bytes alone.
//!
//! berthgate then waits 4 ms for a close. Its clock is stopped in these tests, so that wait lasts until the test
//! ends it, and no test has to be quick enough.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::{Backend, Client, Clock, Framing, Pairing, Proxy, Stream, Wire, in_time, one_route, own_ip};

across!([h10_to_h1, h1_to_h1, h2_to_h1]:
    #[ignore = "needs libfaketime"]
    a_post_survives_a_backend_that_stops_as_it_arrives,
    #[ignore = "needs libfaketime"]
    the_rest_follows_when_the_backend_stays,
);
across!([h1_to_h1, h2_to_h1]:
    #[ignore = "needs libfaketime"]
    an_idempotent_request_gets_no_probe,
    #[ignore = "needs libfaketime"]
    the_probes_end_three_minutes_after_a_backend_joined,
);

const PROBE: &[u8] = b"POST /";
const NO_CONTENT: &str = "HTTP/1.1 204 No Content\r\n\r\n";

/// A new backend has joined an old one, to which the proxy keeps one idle connection.
struct Deployment {
    proxy: Proxy,
    clock: Clock,
    client: Client,
    new: Backend,
    /// The old backend's end of that connection. Its listener is closed.
    kept: TcpStream,
    /// It leads to the old backend, as long as that can be reached.
    cookie: String,
}

impl Deployment {
    /// Up to a minute has passed since it joined, and then `extra_seconds`.
    async fn begin(pairing: Pairing, route_options: &str, extra_seconds: u32) -> Self {
        let old = TcpListener::bind((own_ip(), 0)).await.unwrap();
        let new = Backend::echo().await;
        let file = |servers: &[_]| one_route(servers, "sticky: {cookie: berth}", route_options);
        let both = [old.local_addr().unwrap(), new.address];
        let (mut clock, proxy) = Clock::start(pairing.setup(&file(&both[..1]))).await;
        let mut client = proxy.client();

        // The old backend is still alone, so this gives its cookie.
        let mut call = client.begin("GET /", &[]).await;
        let mut first = Wire::new(in_time("a connection", old.accept()).await.unwrap().0);
        first.request().await.unwrap();
        first.send("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n").await;
        let response = call.finish().await;
        let cookie = format!("Cookie: {}", response.header("set-cookie").unwrap().split(';').next().unwrap());

        proxy.reload(&file(&both)).await;
        clock.stop(&proxy).await;
        clock.advance(&proxy, extra_seconds).await;
        let mut call = client.begin("GET /", &[&cookie]).await;
        let mut kept = in_time("a connection", old.accept()).await.unwrap().0;
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.push(in_time("the head", kept.read_u8()).await.unwrap());
        }
        kept.write_all(NO_CONTENT.as_bytes()).await.unwrap();
        assert_eq!(call.finish().await.status(), 204);
        // By its next request, the worker has put the connection back.
        clock.advance(&proxy, 0).await;
        Self { proxy, clock, client, new, kept, cookie }
    }

    async fn upload(&mut self, start: &str, framing: Framing) -> Stream {
        let mut call = self.client.begin_upload(start, &[&self.cookie, "Accept-Encoding: gzip"], framing, 5).await;
        call.send("order").await;
        call.end(&[]).await;
        call
    }

    /// All that the old backend gets while the clock stands. It stays unread.
    async fn arrived(&mut self) -> Vec<u8> {
        let mut bytes = [0; 4096];
        in_time("the first byte", self.kept.peek(&mut bytes)).await.unwrap();
        self.clock.advance(&self.proxy, 0).await;
        let length = self.kept.peek(&mut bytes).await.unwrap();
        bytes[..length].to_vec()
    }
}

async fn assert_served_by(origin: TcpStream, call: &mut Stream, line: &str) {
    let mut origin = Wire::new(origin);
    let request = origin.request().await.unwrap();
    assert_eq!((&*request.line, &*request.text()), (line, "order"));
    origin.send(NO_CONTENT).await;
    assert_eq!(call.finish().await.status(), 204);
}

async fn a_post_survives_a_backend_that_stops_as_it_arrives(pairing: Pairing) {
    for options in ["", "compress: true"] {
        for &framing in pairing.framings() {
            let mut deployment = Deployment::begin(pairing, options, 0).await;
            let mut call = deployment.upload("POST /", framing).await;
            assert_eq!(deployment.arrived().await, PROBE, "{framing:?} {options}");
            // A close with unread bytes is a reset.
            drop(deployment.kept);
            let response = call.finish().await;
            assert_eq!((response.outcome(), &*response.text()), ((200, ""), "order"), "{framing:?} {options}");
            assert_eq!(deployment.new.count(), 1);
        }
    }
}

async fn the_rest_follows_when_the_backend_stays(pairing: Pairing) {
    for &framing in pairing.framings() {
        let mut deployment = Deployment::begin(pairing, "", 0).await;
        let mut call = deployment.upload("POST /orders", framing).await;
        assert_eq!(deployment.arrived().await, PROBE, "{framing:?}");
        deployment.clock.advance(&deployment.proxy, 1).await;
        assert_served_by(deployment.kept, &mut call, "POST /orders HTTP/1.1").await;
        assert_eq!(deployment.new.count(), 0);
    }
}

/// The clock stands, so a request that arrives whole has not waited.
async fn an_idempotent_request_gets_no_probe(pairing: Pairing) {
    let mut deployment = Deployment::begin(pairing, "", 0).await;
    let mut call = deployment.upload("PUT /", Framing::Sized).await;
    assert_served_by(deployment.kept, &mut call, "PUT / HTTP/1.1").await;
}

async fn the_probes_end_three_minutes_after_a_backend_joined(pairing: Pairing) {
    let mut deployment = Deployment::begin(pairing, "", 180).await;
    let mut call = deployment.upload("POST /", Framing::Sized).await;
    assert_served_by(deployment.kept, &mut call, "POST / HTTP/1.1").await;
}
