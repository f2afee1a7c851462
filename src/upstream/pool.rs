//! An upstream's backends in one table, and what it carries from table to table.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pingora_ketama::{Bucket, Continuum};
use ring::hmac;

use super::backend::{Backend, Endpoint, LastAttempt};
use super::dial::Dialer;
use super::ejection::Reason;
use super::lease::Lease;
use super::queue::{Busy, Queue, Ticket};
use super::revision::NewRevision;
use super::sticky::{Cookies, SentCookies};
use super::usage::Usage;
use super::window::Samples;
use crate::config::{Balance, Scheme, Upstream};
use crate::discovery::{Deployment, ServiceId};
use crate::http::Request;
use crate::telemetry::PerWorker;

/// A replay costs this many credits and each request earns one, so replays add at most a fifth.
const REPLAY_COST: u32 = 5;
const MOST_CREDITS: u32 = 500 * REPLAY_COST;
/// Enough for the requests that one crash interrupts, before any credit is earned.
const FIRST_CREDITS: u32 = 100 * REPLAY_COST;
/// Without `queue.length`.
const QUEUE_LENGTH: u32 = 100;
const QUEUE_LENGTH_FOR_TASK_HOSTS: u32 = 1000;
/// How long after its last backend went an upstream may still hold requests for the next.
const JUST_GONE: Duration = Duration::from_secs(60);

/// How long a task may run before it listens, and still have requests held for it.
const BEGINS_TO_LISTEN: Duration = Duration::from_secs(120);
/// How long after a new backend came the older ones may be stopped to make way for it.
const ROLLING: Duration = Duration::from_secs(180);

/// What all pools of a process share.
pub struct Context {
    pub zone: Option<String>,
    pub sticky_key: hmac::Key,
}

/// What discovery says of an upstream.
#[derive(Default, Clone, PartialEq)]
pub struct EndpointSet {
    pub endpoints: Vec<Endpoint>,
    /// A task is on its way.
    pub starting: bool,
    /// Its source is new and has not answered yet.
    pub pending: bool,
    /// For `task_hosts`, the ids of the tasks that are starting.
    pub starting_tasks: Option<HashSet<String>>,
    /// The one ECS service behind it.
    pub service_id: Option<ServiceId>,
    pub deployment: Option<Deployment>,
}

pub struct Pool {
    pub name: String,
    pub spec: Upstream,
    /// Sorted by address, as is `endpoints`.
    pub backends: Vec<Arc<Backend>>,
    pub endpoints: Vec<Endpoint>,
    /// The `Host` to send in place of the client's.
    pub fixed_host: Option<String>,
    pub dialer: Dialer,
    /// Some of its backends come from DNS.
    pub has_names: bool,
    /// The one ECS service behind it.
    pub service_id: Option<ServiceId>,
    pub deployment: Option<Deployment>,
    pub(super) revision: Option<NewRevision>,
    pub(super) ring: Option<Arc<Continuum>>,
    cookies: Option<Cookies>,
    pub(super) zone: Option<String>,
    pub(super) shared: Arc<PoolState>,
    starting: bool,
    /// For `task_hosts`: by task id, its position, or `None` while it is starting.
    tasks: HashMap<String, Option<usize>>,
    /// When the last backend came that joined others.
    joined: Option<Instant>,
    /// When its source was last changed.
    since: Instant,
    /// Until when a backend that is on its way is worth waiting for.
    expects_until: Option<Instant>,
}

/// What a pool carries from table to table.
pub(super) struct PoolState {
    /// The position of the backend whose turn is next.
    pub turn: PerWorker<AtomicUsize>,
    pub samples: Samples,
    /// By [`Reason`].
    pub ejections: [AtomicU64; Reason::ALL.len()],
    /// The last two backends whose attempts got no response, by id, and when. The latest is first.
    pub last_failures: Mutex<[Option<(u64, Instant)>; 2]>,
    queue: Arc<Queue>,
    credits: AtomicU32,
    /// The requests that wait for a backend to come.
    waiting: AtomicU32,
    re_resolve: AtomicBool,
    usage: Arc<Usage>,
}

impl Pool {
    /// `previous` is the pool of the same name in the last table.
    pub fn new(name: &str, spec: &Upstream, listed: EndpointSet, previous: Option<&Pool>, context: &Context) -> Self {
        let EndpointSet { mut endpoints, starting, pending, starting_tasks, service_id, deployment } = listed;
        endpoints.sort_by_key(|endpoint| (endpoint.address, !endpoint.healthy));
        endpoints.dedup_by_key(|endpoint| endpoint.address);
        let alike = previous.filter(|old| speaks_alike(&old.spec, spec));
        let backends = backends_of(&endpoints, spec, alike);
        let tasks = starting_tasks.map(|starting| task_positions(starting, &endpoints)).unwrap_or_default();
        // Neither an ALB's addresses nor tasks with a host name of their own replace each other.
        let joined = match alike {
            Some(old) if spec.url.is_none() && tasks.is_empty() => last_joined(&backends, old),
            _ => None,
        };
        let expects_until = match previous {
            Some(old) if old.backends.is_empty() => old.expects_until,
            _ => (previous.is_some() || pending).then(|| Instant::now() + JUST_GONE),
        };
        let ring = (spec.balance == Balance::Hash).then(|| hash_ring(&endpoints, previous));
        let previous_revision = previous.and_then(|old| old.revision.as_ref());
        Self {
            revision: deployment.as_ref().map(|it| NewRevision::new(it, &endpoints, previous_revision)),
            name: name.to_owned(),
            fixed_host: spec.fixed_host(),
            dialer: alike.map_or_else(|| Dialer::new(name, spec), |old| old.dialer.clone()),
            has_names: spec.dialled().iter().any(|server| server.ip().is_none()),
            cookies: spec.sticky.as_ref().map(|sticky| Cookies::new(sticky, name, &endpoints, &context.sticky_key)),
            zone: if spec.prefer_zone { context.zone.clone() } else { None },
            shared: previous.map_or_else(PoolState::new, |old| old.shared.clone()),
            starting: starting || pending,
            since: previous
                .filter(|old| old.spec.dialled() == spec.dialled())
                .map_or_else(Instant::now, |old| old.since),
            spec: spec.clone(),
            service_id,
            deployment,
            ring,
            expects_until,
            tasks,
            joined,
            backends,
            endpoints,
        }
    }

    /// Tells the backends what discovery says of their health. The last pool may share them, so `new` does not.
    pub fn activate(&self) {
        for (backend, endpoint) in self.backends.iter().zip(&self.endpoints) {
            backend.set_listed(endpoint.healthy);
        }
        if self.spec.ejects_outliers() {
            return;
        }
        let now = Instant::now();
        let hold = self.revision.iter().map(|revision| &revision.hold.breaker);
        for breaker in self.backends.iter().map(|backend| &backend.breaker).chain(hold) {
            if breaker.symptom(now).is_some() {
                breaker.restore("is back in service, since `outliers` is off", now);
            }
        }
    }

    /// Retires the backends that `next` no longer has.
    pub fn hand_over(&self, next: Option<&Pool>) {
        let kept: foldhash::HashSet<_> =
            next.iter().flat_map(|next| &next.backends).map(|backend| backend.id).collect();
        self.backends.iter().filter(|backend| !kept.contains(&backend.id)).for_each(|backend| backend.retire());
    }

    /// Whether a request that found no backend should wait for one.
    pub fn expects_backend(&self, now: Instant) -> bool {
        self.starting && (!self.backends.is_empty() || self.expects_until.is_some_and(|until| now < until))
    }

    /// Whether a task has only just begun to run, and has yet to take a connection.
    pub fn has_task_that_may_listen_soon(&self, now: Instant) -> bool {
        self.backends.iter().zip(&self.endpoints).any(|(backend, endpoint)| {
            endpoint.task.is_some()
                && backend.last_attempt_is(LastAttempt::None)
                && now < backend.born + BEGINS_TO_LISTEN
        })
    }

    /// Tasks with a host name of their own have no peers.
    pub(super) fn detects_outliers(&self) -> bool {
        self.backends.len() > 1 && self.tasks.is_empty() && self.spec.ejects_outliers()
    }

    /// Whether something other than their load decides among its backends.
    pub(super) fn has_affinity(&self) -> bool {
        self.ring.is_some() || self.cookies.is_some() || self.zone.is_some()
    }

    pub(super) fn position(&self, address: SocketAddr) -> Option<usize> {
        self.backends.binary_search_by(|backend| backend.address.cmp(&address)).ok()
    }

    pub fn usage(&self) -> &Arc<Usage> {
        &self.shared.usage
    }

    /// Whether it runs on demand, and has no backend now.
    pub fn is_asleep(&self) -> bool {
        self.backends.is_empty() && self.usage().start_timeout().is_some()
    }

    pub fn task(&self, id: &str) -> Option<&Backend> {
        self.tasks.get(id)?.map(|at| &*self.backends[at])
    }

    pub fn is_starting(&self, id: &str) -> bool {
        self.tasks.get(id) == Some(&None)
    }

    pub(super) fn task_position(&self, id: &str) -> Option<usize> {
        *self.tasks.get(id)?
    }

    pub fn cookie_name(&self) -> Option<&str> {
        self.cookies.as_ref().map(Cookies::name)
    }

    /// The position of the backend that a sticky cookie's value stands for.
    pub fn stuck(&self, value: &[u8]) -> Option<usize> {
        self.cookies.as_ref()?.position(value)
    }

    /// Says that another upstream's sticky cookie has the same name.
    pub fn share_cookie_name(&mut self) {
        if let Some(cookies) = &mut self.cookies {
            cookies.shares_name = true;
        }
    }

    pub fn sent_cookies(&self, request: &Request<'_>) -> SentCookies {
        self.cookies.as_ref().map(|cookies| cookies.read(request)).unwrap_or_default()
    }

    /// The `Set-Cookie` values for a response from `lease`.
    pub fn set_cookies(&self, lease: &Lease, sent: &SentCookies, scheme: Scheme) -> Vec<String> {
        self.cookies.as_ref().map(|cookies| cookies.set_cookies(lease.at, sent, scheme)).unwrap_or_default()
    }

    /// Whether a deployment seems to be under way that will stop this backend.
    pub fn may_stop_soon(&self, backend: &Backend, now: Instant) -> bool {
        self.joined.is_some_and(|joined| backend.born < joined && now < joined + ROLLING)
    }

    /// Whether a reload has only just added it, so that its names may not have been resolved yet.
    pub fn is_new(&self, now: Instant) -> bool {
        now < self.since + Duration::from_secs(1)
    }

    /// Asks for its names to be resolved again.
    pub fn request_re_resolve(&self) {
        self.shared.re_resolve.store(true, Relaxed);
    }

    pub fn take_re_resolve(&self) -> bool {
        self.shared.re_resolve.swap(false, Relaxed)
    }

    /// Each request adds to the retry budget.
    pub fn earn(&self) {
        _ = self.shared.credits.fetch_update(Relaxed, Relaxed, |credits| (credits < MOST_CREDITS).then(|| credits + 1));
    }

    /// Whether the budget allows one more replay.
    pub fn spend(&self) -> bool {
        self.shared.credits.fetch_update(Relaxed, Relaxed, |credits| credits.checked_sub(REPLAY_COST)).is_ok()
    }

    /// A place among the requests that wait for a backend to come, unless `limit` are waiting.
    pub fn hold_request(&self, limit: u32) -> Option<HoldPermit> {
        let joined =
            self.shared.waiting.fetch_update(Relaxed, Relaxed, |waiting| (waiting < limit).then(|| waiting + 1));
        joined.ok().map(|_| HoldPermit(self.shared.clone()))
    }

    /// A place in the queue at `max_requests`, unless that is full.
    pub fn enqueue(&self, busy: Busy) -> Option<Ticket> {
        let default = if self.tasks.is_empty() { QUEUE_LENGTH } else { QUEUE_LENGTH_FOR_TASK_HOSTS };
        self.shared.queue.join(busy, self.spec.queue.length.unwrap_or(default))
    }

    /// Counts a request against a backend, unless it has `max_requests`.
    pub(super) fn lease(&self, at: usize) -> Option<Lease> {
        let (backend, limit) = (&self.backends[at], self.spec.max_requests);
        let admit = |busy: u32| limit.is_none_or(|limit| busy < limit.get()).then(|| busy + 1);
        backend.in_flight.fetch_update(Relaxed, Relaxed, admit).ok()?;
        Some(Lease { backend: backend.clone(), at, queue: limit.map(|_| self.shared.queue.clone()), sample: None })
    }

    fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.backends.iter().map(|backend| backend.address)
    }
}

impl PoolState {
    fn new() -> Arc<Self> {
        // A random first turn, so that workers and replicas do not all begin with the same backend.
        let turn = PerWorker::from_fn(|| fastrand::usize(..1 << 16).into());
        Arc::new(Self {
            turn,
            credits: FIRST_CREDITS.into(),
            waiting: 0.into(),
            samples: Samples::default(),
            ejections: Default::default(),
            last_failures: Mutex::default(),
            queue: Arc::default(),
            re_resolve: false.into(),
            usage: Arc::default(),
        })
    }
}

/// Backends that the `previous` pool had keep their state.
fn backends_of(endpoints: &[Endpoint], spec: &Upstream, previous: Option<&Pool>) -> Vec<Arc<Backend>> {
    let known = previous.into_iter().flat_map(|old| old.endpoints.iter().zip(&old.backends));
    let known: foldhash::HashMap<_, _> =
        known.map(|(it, backend)| ((it.address, &it.task, &it.name), backend)).collect();
    let backend_of = |it: &Endpoint| match known.get(&(it.address, &it.task, &it.name)) {
        Some(&backend) => backend.clone(),
        None => Arc::new(Backend::new(it.address, server_name(spec, it), spec.health_check.is_some())),
    };
    endpoints.iter().map(backend_of).collect()
}

fn task_positions(starting: HashSet<String>, endpoints: &[Endpoint]) -> HashMap<String, Option<usize>> {
    let running = endpoints.iter().enumerate().filter_map(|(at, it)| Some((it.task.clone()?, Some(at))));
    starting.into_iter().map(|id| (id, None)).chain(running).collect()
}

/// When the last backend came that joined others.
fn last_joined(backends: &[Arc<Backend>], previous: &Pool) -> Option<Instant> {
    let newest = |backends: &[Arc<Backend>]| backends.iter().map(|backend| backend.born).max();
    let newest_before = newest(&previous.backends)?;
    newest(backends).filter(|born| *born > newest_before).or(previous.joined)
}

fn hash_ring(endpoints: &[Endpoint], previous: Option<&Pool>) -> Arc<Continuum> {
    let same = previous.filter(|old| old.addresses().eq(endpoints.iter().map(|it| it.address)));
    same.and_then(|old| old.ring.clone()).unwrap_or_else(|| {
        Arc::new(Continuum::new(&endpoints.iter().map(|it| Bucket::new(it.address, 1)).collect::<Vec<_>>()))
    })
}

/// Whether connections and health made under one specification hold under the other.
fn speaks_alike(old: &Upstream, new: &Upstream) -> bool {
    (old.protocol(), &old.tls, &old.health_check, old.fixed_host())
        == (new.protocol(), &new.tls, &new.health_check, new.fixed_host())
}

fn server_name(spec: &Upstream, endpoint: &Endpoint) -> String {
    let name = spec.tls.server_name.as_ref().or(endpoint.name.as_ref());
    name.map_or_else(|| endpoint.address.ip().to_string(), |name| name.trim_end_matches('.').to_owned())
}

/// One request that waits for a backend to come.
pub struct HoldPermit(Arc<PoolState>);

impl Drop for HoldPermit {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
    }
}
