//! Which backend to try, and whether to try again.
//!
//! A request that a backend may have acted on is sent again only if it is idempotent.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Cause, Exchange, Request};
use crate::config::{Balance, HashBy};
use crate::telemetry::metrics::RETRIES;
use crate::upstream::{Affinity, Backend, Choice, Lease, Pool, QueuePermit, Use};

/// Without `retries`: replays of a request that was sent, connects that time out, and tries of any kind.
const REPLAYS: u32 = 3;
const CONNECT_TIMEOUTS: u32 = 4;
const TRIES: u32 = 64;
/// How long and how many requests wait under `max_requests`.
const QUEUE: (Duration, u32) = (Duration::from_secs(2), 100);
/// The same for a task that is starting, and for a name that is being resolved again.
const HOLD: (Duration, u32) = (Duration::from_secs(10), 1000);
const RESOLVE: (Duration, u32) = (Duration::from_secs(1), 1000);

/// How far a request got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// There was no connection.
    NotConnected,
    /// The backend provably read none of it.
    Unread,
    /// The backend may have acted on it.
    Unknown,
}

#[derive(Debug, Clone, Copy)]
pub struct Failure {
    pub cause: Cause,
    pub delivery: Delivery,
    /// The connection had served an earlier request, so the backend may just have found it idle.
    pub reused: bool,
    /// All of the body that was read is still at hand.
    pub repeatable: bool,
}

pub enum Next {
    Try(Arc<Backend>),
    /// Call `freed` on the pool with this patience, then ask again.
    Wait(Arc<Pool>, Duration),
    Fail(Cause),
}

#[derive(Default)]
pub(super) struct Attempts {
    pub count: u32,
    pub last: Option<SocketAddr>,
    /// The upstream in a newer table than the route's, once one was needed.
    newer: Option<Arc<Pool>>,
    lease: Option<Lease>,
    /// The backends that failed, and whether each deserves another try when no other is left.
    tried: Vec<(u64, bool)>,
    pub failure: Option<Cause>,
    replays: u32,
    timeouts: u32,
    pub waiting: Option<(QueuePermit, Instant)>,
    /// It waits under `max_requests`, not for a backend to appear.
    queued: bool,
    upgrade: bool,
    cookie: Option<Vec<u8>>,
    hash_key: Option<Vec<u8>>,
    /// It counts as use of an upstream that runs on demand.
    pub using: Option<Use>,
    /// It is a page load of such an upstream, so it gets the waiting page in place of being held.
    pub browses: bool,
    /// The tries from before it last waited for such an upstream.
    forgiven: u32,
}

impl Attempts {
    /// Lets the backends that failed be tried again.
    pub fn start_over(&mut self) {
        self.tried.clear();
        (self.forgiven, self.timeouts) = (self.count, 0);
    }
}

impl Exchange {
    pub fn pool(&self) -> Option<&Arc<Pool>> {
        self.attempts.newer.as_ref().or_else(|| self.target()?.pool.as_ref())
    }

    /// Keeps what choosing a backend needs from the request.
    pub(super) fn prepare(&mut self, pool: &Pool, request: &Request<'_>) {
        pool.earn();
        self.attempts.upgrade = request.upgrade;
        self.attempts.cookie = pool.cookie_name().and_then(|name| request.cookie(name)).map(<[u8]>::to_vec);
        self.attempts.hash_key = match &pool.spec.hash_by {
            _ if pool.spec.balance != Balance::Hash => None,
            HashBy::ClientIp => Some(self.client.to_string().into_bytes()),
            HashBy::Path => Some(self.path.clone().into_bytes()),
            HashBy::Header(name) => request.header(name.as_str()).map(<[u8]>::to_vec),
            HashBy::Cookie(name) => request.cookie(name).map(<[u8]>::to_vec),
            HashBy::Query(name) => request.parameters(name).next().map(|value| value.into_owned().into_bytes()),
        };
    }

    pub fn next_backend(&mut self) -> Next {
        let first = self.attempts.count == 0 && self.attempts.waiting.is_none();
        let now = if first { self.started } else { Instant::now() };
        if !first {
            self.refresh_pool();
        }
        if let Some(next) = self.next_pinned(now) {
            return next;
        }
        let Some(pool) = self.pool() else { return Next::Fail(Cause::NoBackend) };
        let (Attempts { tried, cookie, hash_key, .. }, failure) = (&self.attempts, self.attempts.failure);
        let wish = Affinity { cookie: cookie.as_deref(), hash_key: hash_key.as_deref() };
        let dozes = |backend: &Backend| self.attempts.using.is_some() && pool.usage().is_dozing(backend, now);
        let choice =
            match pool.choose(wish, |backend| dozes(backend) || tried.iter().any(|(id, _)| *id == backend.id), now) {
                Choice::None => {
                    pool.choose(wish, |backend| dozes(backend) || tried.contains(&(backend.id, false)), now)
                }
                choice => choice,
            };
        let cause = failure.unwrap_or(Cause::NoBackend);
        if let Some(next) = matches!(choice, Choice::None).then(|| self.hold(now)).flatten() {
            return next;
        }
        let Some(pool) = self.pool() else { return Next::Fail(cause) };
        let (room, cause) = match choice {
            Choice::Taken(lease) => return self.begin(lease),
            Choice::Full => (QUEUE, Cause::Overloaded),
            Choice::None if pool.expects_backend(now) => (HOLD, cause),
            Choice::None
                if pool.has_names && cause != Cause::BadCertificate && (failure.is_some() || pool.is_new(now)) =>
            {
                (RESOLVE, cause)
            }
            Choice::None => return Next::Fail(cause),
        };
        let pool = pool.clone();
        let same_wait = std::mem::replace(&mut self.attempts.queued, room == QUEUE) == (room == QUEUE);
        self.attempts.waiting =
            self.attempts.waiting.take().filter(|_| same_wait).or_else(|| Some((pool.line_up(room.1)?, now)));
        match &self.attempts.waiting {
            // A freed backend wakes the request. A new table does not, so it looks now and then.
            Some((_, since)) if now < *since + room.0 => {
                Next::Wait(pool, Duration::from_millis(if room == QUEUE { 250 } else { 25 }))
            }
            _ => Next::Fail(cause),
        }
    }

    /// Whether this try should begin with a knock, on a kept connection.
    ///
    /// A server that stops closes its idle connections, even one whose next request has just arrived. That
    /// reset looks like one after the request was acted on, so a POST could not be sent again. But after only
    /// the request's first bytes, the server either sees the connection busy or closes it without harm.
    pub fn should_knock(&self, backend: &Backend) -> bool {
        !self.method().is_idempotent() && self.pool().is_some_and(|pool| pool.may_stop_soon(backend, self.started))
    }

    /// Ends a try. Says whether to make another.
    pub fn failed(&mut self, failure: Failure) -> bool {
        let Failure { cause, delivery, reused, repeatable } = failure;
        let (Some(lease), Some(pool)) = (self.attempts.lease.take(), self.pool().cloned()) else { return false };
        let idle_race = reused && cause == Cause::Terminated;
        let unreachable = delivery == Delivery::NotConnected;
        // Running out of descriptors or ports says nothing about the backend. Nor does its refusing a
        // WebSocket, which goes out as HTTP/1.1 even where only HTTP/2 was promised.
        if cause == Cause::Overloaded || (self.attempts.upgrade && pool.spec.protocol().is_h2() && !unreachable) {
            return false;
        }
        if !idle_race && lease.backend.failed(unreachable, Instant::now()) {
            tracing::warn!("{}: {} is ejected: {}", pool.name, lease.backend.address, cause.text());
        }
        if unreachable && pool.has_names {
            pool.doubt();
            self.shared.doubts.notify_one();
        }
        let (responded, idempotent) = (self.has_responded(), self.method().is_idempotent());
        let attempts = &mut self.attempts;
        attempts.failure = Some(cause);
        attempts.tried.push((lease.backend.id, idle_race || delivery == Delivery::Unread && attempts.count == 1));
        attempts.timeouts += u32::from(cause == Cause::ConnectTimeout);
        // Waiting for a woken task to listen is no retry.
        let retries = pool.spec.retries.filter(|_| !(unreachable && attempts.using.is_some()));
        let allowed = attempts.count - attempts.forgiven < retries.map_or(TRIES, |retries| retries + 1)
            && attempts.timeouts < CONNECT_TIMEOUTS;
        if !allowed || !repeatable || responded {
            return false;
        }
        if delivery != Delivery::Unknown {
            return true;
        }
        attempts.replays += 1;
        cause == Cause::Terminated
            && idempotent
            && attempts.replays <= pool.spec.retries.unwrap_or(REPLAYS)
            && pool.spend()
    }

    pub(super) fn succeeded(&self) {
        if let Some((lease, pool)) = self.attempts.lease.as_ref().zip(self.pool())
            && lease.backend.answered()
        {
            tracing::info!("{}: {} answers again", pool.name, lease.backend.address);
        }
    }

    pub(super) fn sticky_cookie(&self, secure: bool) -> Option<String> {
        self.pool()?.set_cookie(self.attempts.lease.as_ref()?, self.attempts.cookie.as_deref(), secure)
    }

    pub(super) fn begin(&mut self, lease: Lease) -> Next {
        let (attempts, backend) = (&mut self.attempts, lease.backend.clone());
        if attempts.count > 0 {
            RETRIES.inc();
        }
        attempts.count += 1;
        (attempts.last, attempts.lease, attempts.waiting) = (Some(backend.address), Some(lease), None);
        Next::Try(backend)
    }

    /// Later tries use the newest backends, as long as they are spoken to in the same way.
    fn refresh_pool(&mut self) {
        let table = self.shared.table.load();
        let newest = self
            .pool()
            .and_then(|old| table.pools.get(&old.name).filter(|new| new.spec.protocol() == old.spec.protocol()));
        self.attempts.newer = newest.cloned().or(self.attempts.newer.take());
    }
}
