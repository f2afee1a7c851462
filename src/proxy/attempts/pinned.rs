//! A request for one task by its host name. No other backend may get it.

use std::time::{Duration, Instant};

use super::history::{Attempts, Next};
use super::queueing;
use crate::filters::Exchange;
use crate::http::Cause;
use crate::upstream::Choice;

/// How long a request waits: for a look-up, for a task that is starting, and for a new task to listen.
const LOOK_UP: Duration = Duration::from_secs(5);
const START: Duration = Duration::from_secs(120);
const LISTEN: Duration = Duration::from_secs(30);
const MOST_WAITING: u32 = 1000;
/// How often it looks at the table, and how often it tries a task that does not listen yet.
const LOOK_INTERVAL: Duration = Duration::from_millis(25);
const CONNECT_INTERVAL: Duration = Duration::from_millis(500);

/// `None` for a request that is not for one task.
pub fn next(attempts: &mut Attempts, exchange: &mut Exchange, now: Instant) -> Option<Next> {
    let hosts = exchange.route()?.task_hosts()?;
    let id = hosts.task(&exchange.request.host)?;
    let pool = exchange.pool()?;
    let lookups = &exchange.shared.task_lookups;
    let has_waited = attempts.waiting.is_some();
    let (limit, pause, cause) = match (pool.task(id), attempts.last_failure) {
        // ECS calls a task running a moment before its server listens.
        (Some(backend), Some(Cause::Refused)) if !has_waited && now < backend.born + LISTEN => {
            (LISTEN, CONNECT_INTERVAL, Cause::Refused)
        }
        (Some(_), Some(cause)) if cause != Cause::Terminated && !has_waited => return Some(Next::Fail(cause)),
        (Some(_), _) => {
            return Some(match pool.choose_task(id) {
                Choice::Taken(lease) => attempts.begin(exchange, lease, now),
                Choice::Full(busy) => queueing::wait(attempts, pool, busy, now),
                Choice::None => Next::Fail(Cause::NoBackend),
            });
        }
        (None, _) if pool.is_starting(id) && lookups.ask(&hosts.cluster, id, true) => {
            (START, LOOK_INTERVAL, Cause::NoBackend)
        }
        (None, None) if lookups.ask(&hosts.cluster, id, false) => (LOOK_UP, LOOK_INTERVAL, Cause::NoBackend),
        (None, failure) => return Some(Next::Fail(failure.unwrap_or(Cause::NoRoute))),
    };
    Some(match attempts.wait_for_backend(pool, MOST_WAITING, now) {
        Some(since) if now < since + limit => Next::wait(pause),
        _ => Next::Fail(cause),
    })
}
