//! These tests pass the time in, so their clock moves only when they move it.

mod outliers;
mod queue;
mod revisions;
mod selection;
mod simulation;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::*;
use crate::config::{Span, Upstream};

fn endpoint(port: u16) -> Endpoint {
    let address = SocketAddr::from(([192, 0, 2, 1], port));
    Endpoint { address, name: None, task: Some(format!("task-{port}")), zone: None, revision: None, healthy: true }
}

fn pool_of(spec: &Upstream, endpoints: impl IntoIterator<Item = Endpoint>, previous: Option<&Pool>) -> Pool {
    pool_from(spec, EndpointSet { endpoints: endpoints.into_iter().collect(), ..EndpointSet::default() }, previous)
}

fn pool_from(spec: &Upstream, endpoints: EndpointSet, previous: Option<&Pool>) -> Pool {
    let context =
        Context { zone: Some("a".into()), sticky_key: ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"secret") };
    let pool = Pool::new("web", spec, endpoints, previous, &context);
    pool.activate();
    pool
}

fn take(pool: &Pool, wish: Affinity<'_>, now: Instant) -> Lease {
    match pool.choose(wish, |_| false, now) {
        Choice::Taken(lease) => lease,
        _ => panic!("no backend was chosen"),
    }
}

fn port(pool: &Pool, now: Instant) -> u16 {
    take(pool, Affinity::default(), now).backend.address.port()
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}
