//! Scales a sleeping service up when a request needs it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use super::ledger::Ledger;
use super::scale;
use super::starts::{Limits, Starts};
use crate::aws::Aws;
use crate::config::Location;
use crate::controllers::keyed_mutex::KeyedMutex;
use crate::discovery::{InventoryStore, ServiceId, Source, short_name};
use crate::telemetry::problems;
use crate::upstream::Pool;

/// While requests wait, how often ECS is asked whether the service is still meant to run; and after an error.
const RECHECK: Duration = Duration::from_secs(5);

const RETRY: Duration = Duration::from_secs(1);
/// While a start is followed, how often it is looked at without a request.
const REVIEW: Duration = Duration::from_secs(1);

/// A service that can sleep, with every upstream that leads to it.
#[derive(Clone)]
pub struct OnDemandService {
    pub idle: Duration,
    pub pools: Vec<Arc<Pool>>,
}

pub type OnDemandServices = Arc<BTreeMap<ServiceId, OnDemandService>>;

pub struct Scaler {
    pub aws: Arc<Aws>,
    inventory_store: Arc<InventoryStore>,
    pub state: Option<Location>,
    pub services: watch::Sender<OnDemandServices>,
    /// As last read, for when it cannot be.
    pub ledger: Mutex<Ledger>,
    /// Until when ECS is not asked about a service again.
    cooldowns: Mutex<HashMap<ServiceId, Instant>>,
    /// A request and a report may both want to wake a service. The second must see what the first did.
    locks: KeyedMutex,
    starts: Mutex<Starts>,
}

impl Scaler {
    pub fn new(aws: Arc<Aws>, inventory_store: Arc<InventoryStore>, state: Option<Location>) -> Self {
        Self {
            aws,
            inventory_store,
            state,
            services: Default::default(),
            ledger: Mutex::default(),
            cooldowns: Mutex::default(),
            locks: KeyedMutex::default(),
            starts: Mutex::default(),
        }
    }

    pub async fn serve_scale_ups(self: Arc<Self>, requests: &'static Notify) {
        let mut scale_ups = JoinSet::new();
        loop {
            if self.starts.lock().is_empty() {
                requests.notified().await;
            } else {
                _ = tokio::time::timeout(REVIEW, requests.notified()).await;
            }
            while scale_ups.try_join_next().is_some() {}
            let services = self.services.borrow().clone();
            let now = Instant::now();
            for (service_id, on_demand) in services.iter() {
                // A request that is still waiting asks again.
                if on_demand.pools.iter().filter(|pool| pool.usage().take_scale_up()).count() == 0 {
                    continue;
                }
                self.starts.lock().note_request(service_id, now);
                self.inventory_store.refresh(|source| match source {
                    Source::Cluster(name) => short_name(name) == service_id.cluster,
                    source => matches!(source, Source::Namespace(_)),
                });
                let mut cooldowns = self.cooldowns.lock();
                cooldowns.retain(|_, until| now < *until);
                if !cooldowns.contains_key(service_id) {
                    cooldowns.insert(service_id.clone(), now + Duration::from_secs(3600));
                    let scaler = self.clone();
                    let service_id = service_id.clone();
                    let cooldown = RECHECK.min(on_demand.idle);
                    scale_ups.spawn(async move {
                        let cooldown = if scaler.scale_up(&service_id).await { cooldown } else { RETRY };
                        scaler.cooldowns.lock().insert(service_id, Instant::now() + cooldown);
                    });
                }
            }
            self.review_starts();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Tells each service's upstreams whether its start has failed, for the waiting page.
    pub fn review_starts(&self) {
        let services = self.services.borrow().clone();
        let now = Instant::now();
        let mut starts = self.starts.lock();
        if starts.is_empty() && services.is_empty() {
            return;
        }
        let inventory = self.inventory_store.inventory();
        starts.retain(|service_id| services.contains_key(service_id));
        for (service_id, on_demand) in services.iter() {
            let wait = on_demand.pools.iter().filter_map(|pool| pool.usage().start_timeout()).max();
            let limits = Limits { idle: on_demand.idle, wait: wait.unwrap_or_default() };
            let failure = starts.review(service_id, &inventory, limits, now);
            for pool in &on_demand.pools {
                pool.usage().set_start_failure(failure);
            }
        }
    }

    /// Says whether the service is meant to run now.
    pub async fn scale_up(&self, service_id: &ServiceId) -> bool {
        let _lock = self.locks.lock(&service_id.to_string()).await;
        let outcome = async {
            if scale::read(&self.aws, service_id).await?.desired == 0 {
                let count = self.earlier_count(service_id).await;
                scale::set(&self.aws, service_id, count).await?;
                tracing::info!("{service_id} is woken: its desired count is {count}");
            }
            Ok::<_, crate::aws::Error>(())
        };
        let outcome = outcome.await.map_err(|error| format!("it cannot be woken: {error}"));
        problems::outcome(&format!("wake:{service_id}"), &outcome);
        self.starts.lock().note_call(service_id, outcome.is_ok(), Instant::now());
        self.review_starts();
        outcome.is_ok()
    }

    async fn earlier_count(&self, service_id: &ServiceId) -> i32 {
        // Another replica may have put it to sleep since the last report.
        let newest = async { Ledger::read(&self.aws, self.state.as_ref()?).await.ok() };
        let newest = tokio::time::timeout(Duration::from_secs(2), newest).await.ok().flatten();
        let count = |ledger: &Ledger| ledger.services.get(&service_id.to_string())?.count;
        newest.and_then(|ledger| count(&ledger)).or_else(|| count(&self.ledger.lock())).unwrap_or(1).max(1)
    }
}
