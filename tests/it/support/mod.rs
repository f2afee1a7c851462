//! The harness: the binary under test, clients to put before it and servers to put behind it.
//!
//! A test of behaviour takes a [`Pairing`] of protocols, and speaks through [`Client`] and [`Stream`], which hide
//! them. A test of one protocol's own syntax writes its bytes with [`Wire`], [`H2Client`] or [`Frames`].

#[macro_use]
mod pairing;

mod backend;
mod client;
mod clock;
mod dns;
mod echo;
mod frames;
mod http2;
mod load;
mod metrics;
mod origin;
mod proxy;
mod receiver;
mod sender;
mod setup;
mod stream;
mod tls;
mod tls_client;
mod websocket;
mod wire;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use backend::{Backend, Mode};
pub use client::Client;
pub use clock::Clock;
pub use dns::Dns;
pub use frames::Frames;
pub use http2::H2Client;
pub use load::Load;
pub use metrics::Metrics;
pub use origin::Requests;
pub use pairing::{Driver, Framing, Pairing, Protocol};
pub use proxy::Proxy;
pub use setup::{Finished, Setup, command, finish};
pub use stream::Stream;
pub use tls::{Authority, Issued};
pub use tls_client::{Handshake, TlsClient};
pub use websocket::WebSocket;
pub use wire::{Message, Wire, chunked, request};

/// How long anything that should happen may take. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Polls until `check` holds.
pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    eventually_some(what, async || check().await.then_some(())).await;
}

/// Polls until `find` gives a value.
pub async fn eventually_some<T>(what: &str, mut find: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = find().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        pause(10).await;
    }
}

/// Fails the test where it would hang.
pub async fn in_time<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

pub async fn pause(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

/// A loopback address of the caller's own, so that no parallel test takes over a port that it closes.
pub fn own_ip() -> Ipv4Addr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let n = NEXT.fetch_add(1, Ordering::Relaxed);
    Ipv4Addr::new(127, 32 + (std::process::id() % 200) as u8, (n / 250) as u8, 1 + (n % 250) as u8)
}

/// An address that refuses connections until the caller binds it.
pub fn vacant_address() -> SocketAddr {
    // Never listening, so that a child forked meanwhile cannot hold it open for connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind((own_ip(), 0).into()).unwrap();
    socket.local_addr().unwrap()
}

/// Bytes in which a lost, repeated or swapped piece shows.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

/// A file with the route `main`, which sends everything to the upstream `app`. The options are `key: value` lists.
pub fn one_route(servers: &[SocketAddr], upstream_options: &str, route_options: &str) -> String {
    let servers: Vec<_> = servers.iter().map(SocketAddr::to_string).collect();
    format!(
        "upstreams:\n  app: {{servers: {servers:?}, {upstream_options}}}\n\
         routes:\n  - {{name: main, upstream: app, {route_options}}}\n"
    )
}
