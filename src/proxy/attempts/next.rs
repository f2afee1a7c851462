//! The backend for the next attempt, or the wait for one.

use std::time::{Duration, Instant};

use super::history::{Attempts, Next, Tried};
use super::{failover, on_demand, pinned, queueing};
use crate::filters::Exchange;
use crate::http::Cause;
use crate::upstream::{Affinity, Backend, Choice, Pool};

/// How long a request waits for a task to start or to listen, and for a name to be resolved.
const TASK_STARTING: Duration = Duration::from_secs(10);
const RESOLVING: Duration = Duration::from_secs(1);
const MOST_HELD: u32 = 1000;
/// How often it looks at the table, and how often it tries a task that does not listen yet.
const LOOK_INTERVAL: Duration = Duration::from_millis(25);
const CONNECT_INTERVAL: Duration = Duration::from_millis(250);

pub fn next(attempts: &mut Attempts, exchange: &mut Exchange) -> Next {
    let mut now = exchange.started;
    if exchange.record.tries > 0 || attempts.waiting.is_some() {
        now = Instant::now();
        follow_newest_pool(exchange);
    } else if exchange.rules().is_some_and(|rules| rules.buffering.request) {
        // The time that its body took is not the backend's.
        now = Instant::now();
    }
    if let Some(lease) = exchange.pool().and_then(|pool| queueing::claim(attempts, pool, now)) {
        return attempts.begin(exchange, lease, now);
    }
    if let Some(next) = pinned::next(attempts, exchange, now) {
        return next;
    }
    failover::switch_if_needed(attempts, exchange, now);
    let Some(pool) = exchange.pool() else { return Next::Fail(Cause::NoBackend) };
    match choose(attempts, exchange, pool, now) {
        Choice::Taken(lease) => attempts.begin(exchange, lease, now),
        Choice::Full(busy) => queueing::wait(attempts, pool, busy, now),
        Choice::None => (on_demand::hold(attempts, exchange, pool, now))
            .or_else(|| hold(attempts, exchange, pool, now))
            .unwrap_or(Next::Fail(attempts.last_failure.unwrap_or(Cause::NoBackend))),
    }
}

/// A backend that the request has not tried, or else one that deserves a second chance.
fn choose(attempts: &Attempts, exchange: &Exchange, pool: &Pool, now: Instant) -> Choice {
    let forwarding = &exchange.forwarding;
    let affinity = Affinity {
        cookie: forwarding.sticky_cookies.value(),
        hash_key: forwarding.hash_key.as_deref(),
        is_test: forwarding.is_test,
    };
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

/// `None` if no backend is likely to come, or the request has waited long enough.
fn hold(attempts: &mut Attempts, exchange: &Exchange, pool: &Pool, now: Instant) -> Option<Next> {
    // ECS calls a task running a while before its server listens.
    if attempts.last_failure == Some(Cause::Refused)
        && now < exchange.started + TASK_STARTING
        && pool.has_task_that_may_listen_soon(now)
    {
        attempts.wait_for_backend(pool, MOST_HELD, now)?;
        attempts.start_over();
        return Some(Next::wait(CONNECT_INTERVAL));
    }
    let may_resolve_anew = match attempts.last_failure {
        Some(cause) => cause != Cause::BadCertificate,
        None => pool.is_new(now),
    };
    let limit = if pool.expects_backend(now) {
        TASK_STARTING
    } else if pool.has_names && may_resolve_anew {
        RESOLVING
    } else {
        return None;
    };
    let since = attempts.wait_for_backend(pool, MOST_HELD, now)?;
    (now < since + limit).then(|| Next::wait(LOOK_INTERVAL))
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
