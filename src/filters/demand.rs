//! Upstreams that run on demand: what counts as their use, and what a request gets while no task is ready.

use std::time::{Duration, Instant};

use super::{Cause, Exchange, Next, Reply, Request};
use crate::upstream::Pool;

const MOST_HELD: u32 = 1000;
/// How often a held request looks for a task, and how often it tries one that does not listen yet.
const LOOK: Duration = Duration::from_millis(100);
const KNOCK: Duration = Duration::from_millis(300);

impl Exchange {
    /// Counts a request that has passed its route's rules. A browser gets a page in place of being held.
    pub(super) fn demand(&mut self, pool: &Pool, request: &Request<'_>) -> Option<Reply> {
        pool.usage().patience()?;
        let hosts = self.route.as_ref().and_then(|(route, _)| route.task_hosts());
        let is_stray = hosts.is_some_and(|hosts| hosts.task(&self.host).and_then(|id| pool.task(id)).is_none());
        if is_stray || (pool.link.is_some() && self.is_health_check(pool, request)) {
            return None;
        }
        self.attempts.using = Some(pool.usage().begin());
        self.attempts.browses = self.visit(request).is_page_load();
        if !pool.backends.is_empty() || !self.attempts.browses {
            return None;
        }
        self.summon(pool);
        Some(self.refuse(Cause::Starting))
    }

    /// For a request that has found no backend. `None` unless it may wait for one.
    pub(super) fn hold(&mut self, now: Instant) -> Option<Next> {
        let pool = self.pool().filter(|_| self.attempts.using.is_some())?.clone();
        let (patience, failure) = (pool.usage().patience()?, self.attempts.failure);
        // A task refuses connections for a moment after it starts, and after it is told to stop.
        let refused =
            matches!(failure, Some(Cause::Refused | Cause::Terminated | Cause::Unroutable | Cause::ConnectTimeout));
        let is_asleep = pool.backends.iter().all(|backend| pool.usage().is_dozing(backend, now));
        if !is_asleep && (!refused || pool.link.is_none()) {
            return None;
        }
        self.summon(&pool);
        let attempts = &mut self.attempts;
        if attempts.browses {
            return Some(Next::Fail(Cause::Starting));
        }
        attempts.waiting = attempts.waiting.take().or_else(|| Some((pool.line_up(MOST_HELD)?, now)));
        attempts.start_over();
        Some(match attempts.waiting {
            None => Next::Fail(Cause::Overloaded),
            _ if now >= self.started + patience => Next::Fail(Cause::Starting),
            _ if is_asleep => Next::Wait(pool, LOOK),
            _ => Next::Wait(pool, KNOCK),
        })
    }

    fn summon(&self, pool: &Pool) {
        pool.usage().summon();
        self.shared.summons.notify_one();
    }

    fn is_health_check(&self, pool: &Pool, request: &Request<'_>) -> bool {
        let agent = request.header("user-agent").unwrap_or_default();
        // `/` is the default of `health_check.path`, and where people come in.
        let is_checked =
            pool.spec.health_check.as_ref().is_some_and(|check| check.path == self.path && check.path != "/");
        is_checked
            || self.path == "/healthz"
            || agent.starts_with(b"ELB-HealthChecker")
            || agent.starts_with(b"Amazon-Route53-Health-Check-Service")
    }
}
