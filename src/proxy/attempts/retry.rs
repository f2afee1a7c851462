//! Ends an attempt with its outcome, and says whether to make another.
//!
//! A request that a backend may have acted on is sent again only if it is idempotent, by its method or by its key.

use std::time::Instant;

use super::failover;
use super::history::{Attempts, Tried, tests_new_revision};
use crate::filters::Exchange;
use crate::http::Cause;
use crate::upstream::{Backend, Delivery, Failure, Lease, Outcome, Pool};

/// Without `retries`: replays of a request that was sent, connects that time out, and tries of any kind.
const REPLAYS: u32 = 3;
const CONNECT_TIMEOUTS: u32 = 4;
const TRIES: u32 = 64;

pub enum Verdict {
    Done,
    Retry,
    GiveUp(Cause),
}

/// Whether a response is to be dropped for another try, under `retry_on`. The replay is then paid for.
///
/// That needs another backend that looks well. Without one, the client is better off with this response.
pub fn retries_status(attempts: &mut Attempts, exchange: &Exchange, status: u16) -> bool {
    let (Some(current), Some(pool)) = (&attempts.current, exchange.pool()) else { return false };
    let is_listed = pool.spec.retry_on.iter().any(|statuses| statuses.0.contains(&status));
    let is_pinned = exchange.route().is_some_and(|route| route.task_hosts().is_some());
    let is_test = tests_new_revision(exchange);
    if !is_listed || is_pinned || is_test || !attempts.can_resend || attempts.tries >= most_tries(pool) {
        return false;
    }
    let now = Instant::now();
    let is_tried = |backend: &Backend| backend.id == current.lease.backend.id || attempts.has_tried(backend);
    let has_another = pool.has_usable_backend(is_tried, now)
        || (exchange.method().is_idempotent() && failover::alternative(attempts, exchange, now).is_some());
    has_another && pay_for_replay(attempts, exchange, pool)
}

/// `can_resend` says that all of the body that was read is still at hand.
pub fn finish(attempts: &mut Attempts, exchange: &Exchange, failure: Option<Failure>, can_resend: bool) -> Verdict {
    let (Some(current), Some(pool)) = (attempts.current.take(), exchange.pool()) else {
        return failure.map_or(Verdict::Done, |failure| Verdict::GiveUp(failure.cause));
    };
    let backend = &current.lease.backend;
    let is_grpc_error = exchange.record.is_grpc_error;
    let outcome = Outcome { backend: backend.address, head: current.head, is_grpc_error, failure };
    report(&outcome, exchange, pool, &current.lease);

    let Some(failure) = outcome.failure else { return Verdict::Done };
    attempts.last_failure = Some(failure.cause);
    attempts.connect_timeouts += u32::from(failure.cause == Cause::ConnectTimeout);
    let is_first_unread = failure.delivery == Delivery::Unread && exchange.record.tries == 1;
    attempts.failed.push(Tried { backend: backend.id, second_chance: failure.stale_connection || is_first_unread });
    let is_decided = matches!(failure.cause, Cause::RetriedStatus(_));
    if is_decided || (can_resend && outcome.head.is_none() && may_retry(attempts, exchange, pool, &failure)) {
        Verdict::Retry
    } else {
        Verdict::GiveUp(failure.cause)
    }
}

/// Tells all who learn from an attempt.
fn report(outcome: &Outcome, exchange: &Exchange, pool: &Pool, lease: &Lease) {
    tracing::debug!("{}: request {}: {outcome}", pool.name, exchange.request.id);
    if !tests_new_revision(exchange) {
        pool.ended(lease, outcome, Instant::now);
    }
    let is_unreachable =
        |failure: Failure| failure.counts_against_backend() && failure.delivery == Delivery::NotConnected;
    if outcome.failure.is_some_and(is_unreachable) && pool.has_names {
        pool.request_re_resolve();
        exchange.shared.re_resolve_requested.notify_one();
    }
}

fn may_retry(attempts: &mut Attempts, exchange: &Exchange, pool: &Pool, failure: &Failure) -> bool {
    // Waiting for a woken task to listen is no retry.
    let awaits_task = failure.delivery == Delivery::NotConnected && exchange.forwarding.demand.is_some();
    let most_tries = if awaits_task { TRIES } else { most_tries(pool) };
    // Another backend can do better only if this one ended the attempt.
    let backend_ended_it = failure.is_broken_off_by_backend();
    if !backend_ended_it || attempts.tries >= most_tries || attempts.connect_timeouts >= CONNECT_TIMEOUTS {
        return false;
    }
    if failure.delivery != Delivery::Unknown {
        return true;
    }
    failure.cause == Cause::Terminated && pay_for_replay(attempts, exchange, pool)
}

fn most_tries(pool: &Pool) -> u32 {
    pool.spec.retries.map_or(TRIES, |retries| retries + 1)
}

/// Says whether a request that a backend may have acted on can be sent again, and if so takes that from the budgets.
fn pay_for_replay(attempts: &mut Attempts, exchange: &Exchange, pool: &Pool) -> bool {
    let is_idempotent = exchange.method().is_idempotent() || exchange.forwarding.has_idempotency_key;
    let is_paid = is_idempotent && attempts.replays < pool.spec.retries.unwrap_or(REPLAYS) && pool.spend();
    attempts.replays += u32::from(is_paid);
    is_paid
}
