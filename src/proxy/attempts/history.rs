//! What a request has tried, and what it waits for.

use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::filters::Exchange;
use crate::http::Cause;
use crate::telemetry::metrics::RETRIES;
use crate::upstream::{Backend, HoldPermit, Lease, Pool, RequestKeys, Ticket};

pub enum Next {
    Try(Arc<Backend>),
    /// Let it pass, and ask again.
    Wait(Pause),
    Fail(Cause),
}

pub struct Pause {
    pub(super) length: Duration,
    /// Ends it early.
    pub(super) wake: Option<Arc<Notify>>,
}

#[derive(Default)]
pub struct Attempts {
    /// All of the body that has been read is still at hand.
    pub can_resend: bool,
    pub(super) current: Option<Current>,
    pub(super) failed: Vec<Tried>,
    pub(super) last_failure: Option<Cause>,
    /// The attempts that count against the limit on tries, and those among them of two kinds.
    pub(super) tries: u32,
    pub(super) replays: u32,
    pub(super) connect_timeouts: u32,
    pub(super) waiting: Option<Waiting>,
    /// The `Host` to send, after a failover to an upstream that needs another.
    pub(super) changed_host: Option<Box<str>>,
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

pub(super) enum Waiting {
    /// The backends are at `max_requests`.
    InQueue { ticket: Ticket, since: Instant },
    /// There is no backend to try yet.
    ForBackend { _permit: HoldPermit, since: Instant },
}

impl Next {
    pub(super) fn wait(length: Duration) -> Self {
        Self::Wait(Pause { length, wake: None })
    }
}

impl Pause {
    pub async fn pass(self) {
        match self.wake {
            Some(wake) => _ = tokio::time::timeout(self.length, wake.notified()).await,
            None => tokio::time::sleep(self.length).await,
        }
    }
}

impl Attempts {
    /// Notes that the head of a final response has come.
    pub fn answered(&mut self, exchange: &Exchange, status: u16) {
        let (Some(current), Some(pool)) = (&mut self.current, exchange.pool()) else { return };
        let now = Instant::now();
        current.head = Some((status, now.saturating_duration_since(current.began)));
        pool.answered(&current.lease, status, now);
    }

    /// The `Set-Cookie` values that tie the client to this attempt's backend.
    pub fn sticky_cookies(&self, exchange: &Exchange) -> Vec<String> {
        let (Some(current), Some(pool)) = (&self.current, exchange.pool()) else { return Vec::new() };
        pool.set_cookies(&current.lease, &exchange.forwarding.sticky_cookies, exchange.request.scheme)
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.waiting, Some(Waiting::InQueue { .. }))
    }

    pub fn changed_host(&self) -> Option<&str> {
        self.changed_host.as_deref()
    }

    pub(super) fn has_tried(&self, backend: &Backend) -> bool {
        self.failed.iter().any(|tried| tried.backend == backend.id)
    }

    pub(super) fn begin(&mut self, exchange: &mut Exchange, mut lease: Lease, now: Instant) -> Next {
        if let Some(pool) = exchange.pool() {
            if exchange.record.tries > 0 {
                RETRIES.inc();
            } else {
                pool.earn();
            }
            if !tests_new_revision(exchange) {
                pool.begin(&mut lease, || request_keys(exchange), now);
            }
        }
        exchange.record.tries += 1;
        exchange.record.backend = Some(lease.backend.address);
        let backend = lease.backend.clone();
        self.tries += 1;
        self.waiting = None;
        self.current = Some(Current { lease, began: now, head: None });
        Next::Try(backend)
    }

    /// Takes a place among the requests that wait for a backend to come, or keeps the one that it has. Says since when
    /// it has waited, or `None` if `capacity` others are waiting.
    pub(super) fn wait_for_backend(&mut self, pool: &Pool, capacity: u32, now: Instant) -> Option<Instant> {
        if let Some(Waiting::ForBackend { since, .. }) = self.waiting {
            return Some(since);
        }
        self.waiting = Some(Waiting::ForBackend { _permit: pool.hold_request(capacity)?, since: now });
        Some(now)
    }

    /// Lets the backends that failed be tried again.
    pub(super) fn start_over(&mut self) {
        self.failed.clear();
        self.tries = 0;
        self.connect_timeouts = 0;
    }
}

/// A test may well ask for what fails, so it counts neither for nor against a backend.
pub(super) fn tests_new_revision(exchange: &Exchange) -> bool {
    exchange.forwarding.is_test && exchange.pool().is_some_and(|pool| pool.deployment.is_some())
}

fn request_keys(exchange: &Exchange) -> RequestKeys {
    static HASHER: LazyLock<foldhash::fast::RandomState> = LazyLock::new(Default::default);
    let request = &exchange.request;
    let path = HASHER.hash_one((exchange.method(), &request.path));
    let client = match &exchange.forwarding.hash_key {
        Some(key) => HASHER.hash_one(key),
        None => HASHER.hash_one(request.client),
    };
    RequestKeys { path: path as u32, target: HASHER.hash_one((path, &request.query)) as u32, client: client as u32 }
}
