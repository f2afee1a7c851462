//! Holds a request for an upstream that runs on demand, while no task is ready.

use std::time::{Duration, Instant};

use super::history::{Attempts, Next};
use crate::filters::{Exchange, on_demand};
use crate::http::Cause;
use crate::upstream::{Pool, StartFailure};

const MOST_HELD: u32 = 1000;
/// How often a held request looks for a task, and how often it tries one that does not listen yet.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const CONNECT_INTERVAL: Duration = Duration::from_millis(300);

/// For a request that has found no backend. `None` unless it may wait for one.
pub fn hold(attempts: &mut Attempts, exchange: &Exchange, pool: &Pool, now: Instant) -> Option<Next> {
    let demand = exchange.forwarding.demand.as_ref()?;
    let timeout = pool.usage().start_timeout()?;
    // A task refuses connections for a moment after it starts, and after it is told to stop.
    let was_refused = matches!(
        attempts.last_failure,
        Some(Cause::Refused | Cause::Terminated | Cause::Unroutable | Cause::ConnectTimeout)
    );
    let is_asleep = pool.backends.iter().all(|backend| pool.usage().may_be_stopping(backend, now));
    if !is_asleep && (!was_refused || pool.service_id.is_none()) {
        return None;
    }
    if pool.usage().start_failure() == Some(StartFailure::LaunchFailed) {
        return Some(Next::Fail(Cause::NoRoute));
    }
    on_demand::request_scale_up(exchange, pool);
    if demand.page_load {
        return Some(Next::Fail(Cause::Starting));
    }
    attempts.start_over();
    Some(match attempts.wait_for_backend(pool, MOST_HELD, now) {
        None => Next::Fail(Cause::Overloaded),
        Some(_) if now >= exchange.started + timeout => Next::Fail(Cause::Starting),
        Some(_) => Next::wait(if is_asleep { LOOK_INTERVAL } else { CONNECT_INTERVAL }),
    })
}
