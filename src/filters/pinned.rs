//! A request for one task by its host name. No other backend may get it.

use std::time::{Duration, Instant};

use super::{Cause, Exchange, Next};
use crate::upstream::Choice;

/// How long a request waits: for a look-up, for a task that is starting, and for a new task to listen.
const LOOK_UP: Duration = Duration::from_secs(5);
const START: Duration = Duration::from_secs(120);
const LISTEN: Duration = Duration::from_secs(30);
const MOST_WAITING: u32 = 1000;

impl Exchange {
    /// `None` for a request that is not for one task.
    pub(super) fn next_pinned(&mut self, now: Instant) -> Option<Next> {
        let hosts = self.route.as_ref()?.0.task_hosts()?;
        let (id, pool) = (hosts.task(&self.host)?, self.pool()?.clone());
        let (failure, rested) = (self.attempts.failure, self.attempts.waiting.is_some());
        let (limit, pause, cause) = match pool.task(id) {
            // ECS calls a task running a moment before its server listens.
            Some(backend) if failure == Some(Cause::Refused) && !rested && now < backend.born + LISTEN => {
                (LISTEN, 500, Cause::Refused)
            }
            Some(_) if failure.is_some_and(|cause| !(cause == Cause::Terminated || rested)) => {
                return failure.map(Next::Fail);
            }
            Some(_) => match pool.take_task(id) {
                Choice::Taken(lease) => return Some(self.begin(lease)),
                _ => (Duration::from_secs(2), 25, Cause::Overloaded),
            },
            None if pool.is_starting(id) && self.shared.desk.ask(&hosts.cluster, id, true) => {
                (START, 25, Cause::NoBackend)
            }
            None if failure.is_none() && self.shared.desk.ask(&hosts.cluster, id, false) => {
                (LOOK_UP, 25, Cause::NoBackend)
            }
            None => return Some(Next::Fail(failure.unwrap_or(Cause::NoRoute))),
        };
        let waiting = &mut self.attempts.waiting;
        *waiting = waiting.take().or_else(|| Some((pool.line_up(MOST_WAITING)?, now)));
        Some(match waiting {
            Some((_, since)) if now < *since + limit => Next::Wait(pool, Duration::from_millis(pause)),
            _ => Next::Fail(cause),
        })
    }
}
