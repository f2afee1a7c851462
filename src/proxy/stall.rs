//! How long nothing may move, and whose fault it is when that time is up.

use std::task::{Context, Poll};
use std::time::Duration;

use super::codec::{Client, Presence};
use super::pump::WaitsFor;
use crate::filters::{Exchange, Timeouts};
use crate::http::Cause;
use crate::net::Deadline;

/// The silence that a client gets after it has closed its sending side.
const HALF_CLOSED: Duration = Duration::from_secs(1);

/// Where an attempt stands.
pub struct Standing {
    pub upload: WaitsFor,
    pub download: WaitsFor,
    /// Reads and writes so far, in both directions.
    pub progress: u64,
}

/// For an attempt that waits. Ready, with the cause, once it should wait no longer.
pub fn poll(
    cx: &mut Context<'_>,
    deadline: &mut Deadline,
    client: &mut impl Client,
    exchange: &Exchange,
    standing: &Standing,
) -> Poll<Cause> {
    let timeouts = Timeouts::of(exchange);
    let (limit, cause) = match (client.presence(cx), standing.upload) {
        (Presence::Gone, _) => return Poll::Ready(Cause::ClientClosed),
        // A backend whose response is not read may stop reading too, so this comes first.
        _ if standing.download == WaitsFor::Sink => (timeouts.idle, Cause::ClientClosed),
        (Presence::HalfClosed, _) => (HALF_CLOSED, Cause::ClientClosed),
        (_, WaitsFor::Source) => (timeouts.idle, Cause::SlowClient),
        (_, WaitsFor::Nobody) if !exchange.has_responded() => (timeouts.response, Cause::ResponseTimeout),
        _ => (timeouts.idle, Cause::ResponseTimeout),
    };
    if deadline.is_stalled(cx, standing.progress, limit) { Poll::Ready(cause) } else { Poll::Pending }
}

/// For a request that waits for a backend to become free.
pub fn has_client_left(cx: &mut Context<'_>, client: &mut impl Client, exchange: &Exchange) -> bool {
    match client.presence(cx) {
        Presence::Present => false,
        Presence::HalfClosed => exchange.started.elapsed() > HALF_CLOSED,
        Presence::Gone => true,
    }
}
