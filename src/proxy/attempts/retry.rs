//! Ends an attempt with its outcome, and says whether to make another.
//!
//! A request that a backend may have acted on is sent again only if it is idempotent.

use std::time::Instant;

use super::history::{Attempts, Tried};
use crate::filters::Exchange;
use crate::http::{Cause, Fault};
use crate::upstream::{Backend, Delivery, Failure, Outcome, Pool};

/// Without `retries`: replays of a request that was sent, connects that time out, and tries of any kind.
const REPLAYS: u32 = 3;
const CONNECT_TIMEOUTS: u32 = 4;
const TRIES: u32 = 64;

pub enum Verdict {
    Done,
    Retry,
    GiveUp(Cause),
}

/// `can_resend` says that all of the body that was read is still at hand.
pub fn finish(attempts: &mut Attempts, exchange: &Exchange, failure: Option<Failure>, can_resend: bool) -> Verdict {
    let (Some(current), Some(pool)) = (attempts.current.take(), exchange.pool()) else {
        return failure.map_or(Verdict::Done, |failure| Verdict::GiveUp(failure.cause));
    };
    let backend = &current.lease.backend;
    let outcome = Outcome { backend: backend.address, head: current.head, failure };
    report(&outcome, exchange, pool, backend);

    let Some(failure) = outcome.failure else { return Verdict::Done };
    attempts.last_failure = Some(failure.cause);
    attempts.connect_timeouts += u32::from(failure.cause == Cause::ConnectTimeout);
    let is_first_unread = failure.delivery == Delivery::Unread && exchange.record.tries == 1;
    attempts.failed.push(Tried { backend: backend.id, second_chance: failure.stale_connection || is_first_unread });
    if can_resend && outcome.head.is_none() && may_retry(attempts, exchange, pool, &failure) {
        Verdict::Retry
    } else {
        Verdict::GiveUp(failure.cause)
    }
}

/// Tells all who learn from an attempt.
fn report(outcome: &Outcome, exchange: &Exchange, pool: &Pool, backend: &Backend) {
    tracing::debug!("{}: request {}: {outcome}", pool.name, exchange.request.id);
    let Some(failure) = outcome.failure.filter(Failure::counts_against_backend) else { return };
    if backend.failed(&failure, Instant::now()) {
        tracing::warn!("{}: {} is ejected: {}", pool.name, backend.address, failure.cause.text());
    }
    if failure.delivery == Delivery::NotConnected && pool.has_names {
        pool.request_re_resolve();
        exchange.shared.re_resolve_requested.notify_one();
    }
}

fn may_retry(attempts: &mut Attempts, exchange: &Exchange, pool: &Pool, failure: &Failure) -> bool {
    // Waiting for a woken task to listen is no retry.
    let awaits_task = failure.delivery == Delivery::NotConnected && exchange.forwarding.demand.is_some();
    let most_tries = match pool.spec.retries {
        Some(retries) if !awaits_task => retries + 1,
        _ => TRIES,
    };
    // Another backend can do better only if this one ended the attempt, whoever drove it to that.
    let backend_ended_it = failure.cause.fault() == Fault::Backend && failure.fault != Fault::Proxy;
    if !backend_ended_it || attempts.tries >= most_tries || attempts.connect_timeouts >= CONNECT_TIMEOUTS {
        return false;
    }
    if failure.delivery != Delivery::Unknown {
        return true;
    }
    attempts.replays += 1;
    failure.cause == Cause::Terminated
        && exchange.method().is_idempotent()
        && attempts.replays <= pool.spec.retries.unwrap_or(REPLAYS)
        && pool.spend()
}
