//! The backend for the next attempt, or the wait for one.

use std::time::{Duration, Instant};

use super::history::{Attempts, Next, Tried, WaitReason};
use super::{on_demand, pinned};
use crate::filters::Exchange;
use crate::http::Cause;
use crate::upstream::{Affinity, Backend, Choice, Pool};

/// How long and how many requests wait, and how often each looks again. A freed backend wakes a request, but a
/// new table does not.
struct Hold {
    reason: WaitReason,
    limit: Duration,
    capacity: u32,
    pause: Duration,
}

const AT_MAX_REQUESTS: Hold = Hold {
    reason: WaitReason::Capacity,
    limit: Duration::from_secs(2),
    capacity: 100,
    pause: Duration::from_millis(250),
};
const TASK_STARTING: Hold = Hold {
    reason: WaitReason::Backend,
    limit: Duration::from_secs(10),
    capacity: 1000,
    pause: Duration::from_millis(25),
};
const RESOLVING: Hold = Hold { limit: Duration::from_secs(1), ..TASK_STARTING };

pub fn next(attempts: &mut Attempts, exchange: &mut Exchange) -> Next {
    let mut now = exchange.started;
    if exchange.record.tries > 0 || attempts.waiting.is_some() {
        now = Instant::now();
        follow_newest_pool(exchange);
    }
    if let Some(next) = pinned::next(attempts, exchange, now) {
        return next;
    }
    let Some(pool) = exchange.pool() else { return Next::Fail(Cause::NoBackend) };
    let (hold, cause) = match choose(attempts, exchange, pool, now) {
        Choice::Taken(lease) => return attempts.begin(exchange, lease, now),
        Choice::Full => (AT_MAX_REQUESTS, Cause::Overloaded),
        Choice::None => {
            if let Some(next) = on_demand::hold(attempts, exchange, pool, now) {
                return next;
            }
            let cause = attempts.last_failure.unwrap_or(Cause::NoBackend);
            let Some(hold) = hold_for_backend(attempts, pool, now) else { return Next::Fail(cause) };
            (hold, cause)
        }
    };
    match attempts.wait(pool, hold.reason, hold.capacity, now) {
        Some(since) if now < since + hold.limit => Next::Wait(pool.clone(), hold.pause),
        _ => Next::Fail(cause),
    }
}

/// A backend that the request has not tried, or else one that deserves a second chance.
fn choose(attempts: &Attempts, exchange: &Exchange, pool: &Pool, now: Instant) -> Choice {
    let forwarding = &exchange.forwarding;
    let affinity = Affinity { cookie: forwarding.sticky_cookies.value(), hash_key: forwarding.hash_key.as_deref() };
    let is_stopping = |backend: &Backend| forwarding.demand.is_some() && pool.usage().may_be_stopping(backend, now);
    let choose_unless = |rules_out: fn(&Tried) -> bool| {
        let has_failed = |backend: &Backend| attempts.failed.iter().any(|it| it.backend == backend.id && rules_out(it));
        pool.choose(affinity, |backend| is_stopping(backend) || has_failed(backend), now)
    };
    match choose_unless(|_| true) {
        Choice::None => choose_unless(|tried| !tried.second_chance),
        choice => choice,
    }
}

/// `None` if no backend is likely to come.
fn hold_for_backend(attempts: &Attempts, pool: &Pool, now: Instant) -> Option<Hold> {
    if pool.expects_backend(now) {
        return Some(TASK_STARTING);
    }
    let may_resolve_anew = match attempts.last_failure {
        Some(cause) => cause != Cause::BadCertificate,
        None => pool.is_new(now),
    };
    (pool.has_names && may_resolve_anew).then_some(RESOLVING)
}

/// Later attempts use the newest backends, as long as they are spoken to in the same way.
fn follow_newest_pool(exchange: &mut Exchange) {
    let table = exchange.shared.table.load();
    let Some(old) = exchange.pool() else { return };
    let newest = table.pools.get(&old.name).filter(|new| new.spec.protocol() == old.spec.protocol());
    if let (Some(newest), Some(matched)) = (newest, &mut exchange.matched) {
        matched.newer_pool = Some(newest.clone());
    }
}
