//! What a request has tried, and what it waits for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::filters::Exchange;
use crate::http::Cause;
use crate::telemetry::metrics::RETRIES;
use crate::upstream::{Backend, Lease, Pool, QueuePermit};

pub enum Next {
    Try(Arc<Backend>),
    /// Await `freed` on the pool for at most this long, and ask again.
    Wait(Arc<Pool>, Duration),
    Fail(Cause),
}

#[derive(Default)]
pub struct Attempts {
    pub(super) current: Option<Current>,
    pub(super) failed: Vec<Tried>,
    pub(super) last_failure: Option<Cause>,
    /// The attempts that count against the limit on tries, and those among them of two kinds.
    pub(super) tries: u32,
    pub(super) replays: u32,
    pub(super) connect_timeouts: u32,
    pub(super) waiting: Option<Waiting>,
}

/// The attempt that is under way.
pub(super) struct Current {
    pub lease: Lease,
    pub began: Instant,
    pub head: Option<(u16, Duration)>,
}

pub(super) struct Tried {
    pub backend: u64,
    /// It deserves another try when no other backend is left.
    pub second_chance: bool,
}

pub(super) struct Waiting {
    _permit: QueuePermit,
    pub reason: WaitReason,
    pub since: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WaitReason {
    /// The backends are at `max_requests`.
    Capacity,
    /// There is no backend to try yet.
    Backend,
}

impl Attempts {
    /// Notes that the head of a final response has come.
    pub fn answered(&mut self, exchange: &Exchange, status: u16) {
        let (Some(current), Some(pool)) = (&mut self.current, exchange.pool()) else { return };
        current.head = Some((status, current.began.elapsed()));
        // This does not wait for the outcome, since the response may last for hours.
        if current.lease.backend.answered() {
            tracing::info!("{}: {} answers again", pool.name, current.lease.backend.address);
        }
    }

    /// The `Set-Cookie` values that tie the client to this attempt's backend.
    pub fn sticky_cookies(&self, exchange: &Exchange) -> Vec<String> {
        let (Some(current), Some(pool)) = (&self.current, exchange.pool()) else { return Vec::new() };
        pool.set_cookies(&current.lease, &exchange.forwarding.sticky_cookies, exchange.request.scheme)
    }

    pub(super) fn begin(&mut self, exchange: &mut Exchange, lease: Lease, now: Instant) -> Next {
        if exchange.record.tries > 0 {
            RETRIES.inc();
        } else if let Some(pool) = exchange.pool() {
            pool.earn();
        }
        exchange.record.tries += 1;
        exchange.record.backend = Some(lease.backend.address);
        let backend = lease.backend.clone();
        self.tries += 1;
        self.waiting = None;
        self.current = Some(Current { lease, began: now, head: None });
        Next::Try(backend)
    }

    /// Takes a place among the pool's waiting requests, or keeps the one that it has. Says since when it has waited,
    /// or `None` if `capacity` others are waiting.
    pub(super) fn wait(&mut self, pool: &Pool, reason: WaitReason, capacity: u32, now: Instant) -> Option<Instant> {
        self.waiting.take_if(|waiting| waiting.reason != reason);
        if self.waiting.is_none() {
            self.waiting = Some(Waiting { _permit: pool.enqueue(capacity)?, reason, since: now });
        }
        self.waiting.as_ref().map(|waiting| waiting.since)
    }

    /// Lets the backends that failed be tried again.
    pub(super) fn start_over(&mut self) {
        self.failed.clear();
        self.tries = 0;
        self.connect_timeouts = 0;
    }
}
