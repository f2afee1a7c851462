//! How long nothing may move, and whose fault it is when that time is up.

use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::attempts::Attempts;
use super::codec::{Client, Presence};
use super::pump::WaitsFor;
use crate::filters::{Exchange, Timeouts};
use crate::http::{Cause, Fault};
use crate::net::Deadline;
use crate::upstream::Failure;

/// The silence that a client gets after it has closed its sending side.
const HALF_CLOSED: Duration = Duration::from_secs(1);
/// A client that has kept an attempt waiting for this long in all may have run into a timeout of the backend's.
const SLOW_CLIENT: Duration = Duration::from_secs(1);

/// Where an attempt stands.
pub struct Standing {
    pub upload: WaitsFor,
    pub download: WaitsFor,
    /// Reads and writes so far, in both directions.
    pub progress: u64,
}

/// Watches one attempt.
#[derive(Default)]
pub struct Watchdog {
    /// How long the attempt has waited for its client, and since when it does so now.
    waited_for_client: Duration,
    waits_for_client_since: Option<Instant>,
}

impl Watchdog {
    /// For an attempt that waits. Ready, with the cause, once it should wait no longer.
    pub fn poll(
        &mut self,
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
        self.waited_for_client = self.time_waited_for_client();
        self.waits_for_client_since = (cause.fault() == Fault::Client).then(Instant::now);
        if deadline.is_stalled(cx, standing.progress, limit) { Poll::Ready(cause) } else { Poll::Pending }
    }

    /// A backend has timeouts of its own. If it hangs up on a client that kept it waiting, that is the client's fault.
    pub fn assign_fault(&self, mut failure: Failure) -> Failure {
        let has_hung_up = matches!(failure.cause, Cause::Terminated | Cause::Incomplete);
        if has_hung_up && failure.fault == Fault::Backend && self.time_waited_for_client() >= SLOW_CLIENT {
            failure.fault = Fault::Client;
        }
        failure
    }

    fn time_waited_for_client(&self) -> Duration {
        self.waited_for_client + self.waits_for_client_since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

/// For a request that waits for a backend. In a queue, where others need its place, a half-close counts as leaving.
pub fn has_client_left(
    cx: &mut Context<'_>,
    client: &mut impl Client,
    exchange: &Exchange,
    attempts: &Attempts,
) -> bool {
    match client.presence(cx) {
        _ if attempts.is_queued() && client.has_stopped_sending(cx) => true,
        Presence::Present => false,
        Presence::HalfClosed => exchange.started.elapsed() > HALF_CLOSED,
        Presence::Gone => true,
    }
}
