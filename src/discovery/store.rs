//! Where the sources publish what they learn.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Inventory, ServiceId, TaskLookups, TaskWatch, short_name};
use crate::config::{Config, Server, TaskHosts};
use crate::telemetry::{Problem, problems};

/// How long readiness waits for a failing source while others have answered.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(15);
/// How long the sources get before a snapshot, which may be days old, is served in their place.
const BEFORE_SNAPSHOT: Duration = Duration::from_secs(2);
/// Longer than any list lags behind a stop.
const REMEMBER_STOP: Duration = Duration::from_secs(3600);
const MAX_STOPS: usize = 50_000;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Cluster(String),
    Namespace(String),
    Name(Server),
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cluster(name) => write!(f, "ecs:{}", short_name(name)),
            Self::Namespace(name) => write!(f, "cloudmap:{name}"),
            Self::Name(server) => write!(f, "dns:{server}"),
        }
    }
}

impl Source {
    /// Reports the parts of its last answer that cannot be used, while the rest can.
    pub(super) fn report_left_out(&self, causes: &[String]) {
        problems::report(&format!("{self} left out"), causes.iter().map(|cause| Problem::new(self, cause)));
    }
}

pub struct InventoryStore {
    state: Mutex<State>,
    /// Notified when the inventory or a source's status has changed.
    pub changed: Notify,
    pub lookups: &'static TaskLookups,
    started: Instant,
}

#[derive(Default)]
struct State {
    inventory: Inventory,
    sources: BTreeMap<Source, SourceStatus>,
    stops: HashMap<String, Instant>,
    interval: Duration,
    /// For each namespace that only the file's upstreams use, the services that they name.
    only: BTreeMap<String, BTreeSet<String>>,
    /// The ECS services that the file's upstreams name.
    named: BTreeSet<ServiceId>,
    task_hosts: Vec<TaskHosts>,
    watches: Vec<TaskWatch>,
    /// The age of the restored snapshot at start.
    restored: Option<Duration>,
}

struct SourceStatus {
    since: Instant,
    complete: Option<Instant>,
    partial: bool,
    /// Its last round had no error.
    up_to_date: bool,
    refresh: Arc<Notify>,
}

impl State {
    fn age(&self, status: &SourceStatus) -> Duration {
        match status.complete {
            Some(time) => time.elapsed(),
            None => status.since.elapsed() + self.restored.unwrap_or_default(),
        }
    }
}

impl InventoryStore {
    /// `restored` is a snapshot's inventory with its age.
    pub fn new(restored: Option<(Inventory, Duration)>, lookups: &'static TaskLookups) -> Self {
        let (inventory, restored) = restored.unzip();
        let inventory: Inventory = inventory.unwrap_or_default();
        let started = Instant::now();
        let stops = inventory.stopped.iter().map(|id| (id.clone(), started)).collect();
        Self {
            state: Mutex::new(State { inventory, stops, restored, ..State::default() }),
            changed: Notify::new(),
            lookups,
            started,
        }
    }

    pub fn inventory(&self) -> Inventory {
        self.state.lock().inventory.clone()
    }

    /// Whether there is enough to serve from. `self_sufficient` says that some route needs no source.
    pub fn is_ready(&self, self_sufficient: bool) -> bool {
        let state = self.state.lock();
        let waited = self.started.elapsed();
        let known = &state.inventory;
        let restored =
            state.restored.is_some() && known.clusters.len() + known.namespaces.len() + known.names.len() > 0;
        state.sources.values().all(|status| status.complete.is_some())
            || (restored && waited >= BEFORE_SNAPSHOT)
            || (waited >= STARTUP_TIMEOUT && (self_sufficient || state.sources.values().any(|status| status.partial)))
    }

    /// Whether a source has said anything yet, to this process.
    pub fn has_any_answer(&self) -> bool {
        self.state.lock().sources.values().any(|status| status.partial)
    }

    /// For each source, the time since its last complete answer.
    pub fn ages(&self) -> Vec<(Source, Duration)> {
        let state = self.state.lock();
        state.sources.iter().map(|(source, status)| (source.clone(), state.age(status))).collect()
    }

    /// The age of the oldest part of the inventory. A name that resolves has none, since its TTL vouches for it.
    pub fn inventory_age(&self) -> Duration {
        let state = self.state.lock();
        let known = &state.inventory;
        let ageing = state.sources.iter().filter(|(source, status)| match source {
            Source::Cluster(name) => known.clusters.contains_key(name),
            Source::Namespace(name) => known.namespaces.contains_key(name),
            Source::Name(server) => !status.up_to_date && known.names.contains_key(&server.to_string()),
        });
        ageing.map(|(_, status)| state.age(status)).max().unwrap_or_default()
    }

    /// Whether a source's last answer was complete, so that what it lacks does not exist.
    pub fn is_up_to_date(&self, source: &Source) -> bool {
        self.state.lock().sources.get(source).is_some_and(|status| status.up_to_date)
    }

    /// Asks the matching sources to look now.
    pub fn refresh(&self, matches: impl Fn(&Source) -> bool) {
        let state = self.state.lock();
        state.sources.iter().filter(|(source, _)| matches(source)).for_each(|(_, status)| status.refresh.notify_one());
    }

    pub(super) async fn refresh_requested(&self, source: &Source) {
        let refresh = self.state.lock().sources.get(source).map(|status| status.refresh.clone());
        refresh.unwrap_or_default().notified().await;
    }

    pub fn interval(&self) -> Duration {
        self.state.lock().interval
    }

    /// The services of a namespace that matter; `None` for all.
    pub(super) fn only(&self, namespace: &str) -> Option<BTreeSet<String>> {
        self.state.lock().only.get(namespace).cloned()
    }

    /// Whether the file names an ECS service, or a Cloud Map service leads to it.
    pub(super) fn is_named(&self, service_id: &ServiceId) -> bool {
        let state = self.state.lock();
        let mut registries = state.inventory.namespaces.values().flat_map(|namespace| namespace.services.values());
        state.named.contains(service_id) || registries.any(|registry| registry.ecs_services.contains(service_id))
    }

    /// The families whose tasks matter even outside a service.
    pub(super) fn families(&self, cluster: &str) -> BTreeSet<String> {
        let state = self.state.lock();
        state
            .task_hosts
            .iter()
            .filter(|hosts| hosts.cluster == cluster)
            .filter_map(|hosts| hosts.family.clone())
            .collect()
    }

    pub(super) fn watches(&self, cluster: &str) -> Vec<TaskWatch> {
        self.state.lock().watches.iter().filter(|watch| watch.cluster == cluster).cloned().collect()
    }

    /// Publishes what was learnt between two rounds.
    pub fn update(&self, update: impl FnOnce(&mut Inventory) -> bool) {
        if update(&mut self.state.lock().inventory) {
            self.changed.notify_one();
        }
    }

    /// Forgets all but the `wanted` sources.
    pub(super) fn track(&self, wanted: &BTreeSet<Source>, config: &Config, watches: &[TaskWatch]) {
        let state = &mut *self.state.lock();
        let mut only = BTreeMap::<_, BTreeSet<_>>::new();
        for named in config.upstreams.values().flat_map(|spec| &spec.cloud_map) {
            if !config.discovery.cloud_map.namespaces.contains(&named.namespace) {
                only.entry(named.namespace.clone()).or_default().insert(named.service.clone());
            }
        }
        let named = config.upstreams.values().flat_map(|spec| &spec.ecs);
        state.named = named.map(|named| ServiceId::new(&named.cluster, &named.service)).collect();
        let unchanged = state.only == only
            && state.interval == config.discovery.interval.0
            && state.task_hosts == config.task_hosts
            && state.watches.iter().map(|watch| &watch.cluster).eq(watches.iter().map(|watch| &watch.cluster));
        if !unchanged {
            state.only = only;
            state.interval = config.discovery.interval.0;
            state.task_hosts.clone_from(&config.task_hosts);
            state.watches = watches.to_vec();
            state.sources.values().for_each(|status| status.refresh.notify_one());
        }
        for (source, _) in state.sources.extract_if(.., |source, _| !wanted.contains(source)) {
            problems::report(&source.to_string(), []);
            source.report_left_out(&[]);
        }
        for source in wanted {
            let fresh = || SourceStatus {
                since: Instant::now(),
                complete: None,
                partial: false,
                up_to_date: false,
                refresh: Arc::default(),
            };
            state.sources.entry(source.clone()).or_insert_with(fresh);
        }
        let names = wanted.iter().filter_map(|source| if let Source::Name(name) = source { Some(name) } else { None });
        let names: BTreeSet<_> = names.map(ToString::to_string).collect();
        state.inventory.names.retain(|name, _| names.contains(name));
        state.inventory.clusters.retain(|name, _| wanted.contains(&Source::Cluster(name.clone())));
        state.inventory.namespaces.retain(|name, _| wanted.contains(&Source::Namespace(name.clone())));
    }

    /// Ends a round. `update` writes what is known now, and says whether that changed anything.
    pub(super) fn publish(
        &self,
        source: &Source,
        answered: bool,
        error: Option<String>,
        update: impl FnOnce(&mut Inventory) -> bool,
    ) {
        let state = &mut *self.state.lock();
        let Some(status) = state.sources.get_mut(source) else { return };
        let before = (status.partial, status.complete.is_some());
        status.partial |= answered;
        status.up_to_date = error.is_none();
        status.complete = error.is_none().then(Instant::now).or(status.complete);
        if update(&mut state.inventory) || before != (status.partial, status.complete.is_some()) {
            self.changed.notify_one();
        }
        problems::report(&source.to_string(), error.map(|error| Problem::new(source, error)));
    }

    /// A stop is final, so the order in which news of a task arrives does not matter.
    pub fn stop(&self, task: &str) {
        let state = &mut *self.state.lock();
        if state.stops.insert(task.to_owned(), Instant::now()).is_some() {
            return;
        }
        let keep = if state.stops.len() > MAX_STOPS { Duration::from_secs(10) } else { REMEMBER_STOP };
        for (id, _) in state.stops.extract_if(|_, time| time.elapsed() > keep) {
            state.inventory.stopped.remove(&id);
        }
        state.inventory.stopped.insert(task.to_owned());
        self.changed.notify_one();
    }
}

/// Stores `value` under `key`, and says whether that changed anything.
pub(super) fn put<T: PartialEq + Clone>(map: &mut BTreeMap<String, Arc<T>>, key: &str, value: &T) -> bool {
    let changed = map.get(key).is_none_or(|known| **known != *value);
    if changed {
        map.insert(key.to_owned(), Arc::new(value.clone()));
    }
    changed
}
