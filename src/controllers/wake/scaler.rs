//! Scales a sleeping service up when a request needs it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use super::ledger::Ledger;
use super::scale;
use crate::aws::Aws;
use crate::config::Location;
use crate::controllers::keyed_mutex::KeyedMutex;
use crate::discovery::{InventoryStore, Link, Source, short_name};
use crate::telemetry::problems;
use crate::upstream::Pool;

/// While requests wait, how often ECS is asked whether the service is still meant to run; and after an error.
const RECHECK: Duration = Duration::from_secs(5);

const RETRY: Duration = Duration::from_secs(1);

/// A service that can sleep, with every upstream that leads to it.
#[derive(Clone)]
pub struct OnDemandService {
    pub idle: Duration,
    pub pools: Vec<Arc<Pool>>,
}

pub type OnDemandServices = Arc<BTreeMap<Link, OnDemandService>>;

pub struct Scaler {
    pub aws: Arc<Aws>,
    inventory_store: Arc<InventoryStore>,
    pub state: Option<Location>,
    pub services: watch::Sender<OnDemandServices>,
    /// As last read, for when it cannot be.
    pub ledger: Mutex<Ledger>,
    /// Until when ECS is not asked about a service again.
    cooldowns: Mutex<HashMap<Link, Instant>>,
    /// A request and a report may both want to wake a service. The second must see what the first did.
    locks: KeyedMutex,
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
        }
    }

    pub async fn serve_scale_ups(self: Arc<Self>, requests: &'static Notify) {
        let mut scale_ups = JoinSet::new();
        loop {
            requests.notified().await;
            while scale_ups.try_join_next().is_some() {}
            let services = self.services.borrow().clone();
            let now = Instant::now();
            for (link, on_demand) in services.iter() {
                // A request that is still waiting asks again.
                if on_demand.pools.iter().filter(|pool| pool.usage().take_summons()).count() == 0 {
                    continue;
                }
                self.inventory_store.refresh(|source| match source {
                    Source::Cluster(name) => short_name(name) == link.cluster,
                    source => matches!(source, Source::Namespace(_)),
                });
                let mut cooldowns = self.cooldowns.lock();
                cooldowns.retain(|_, until| now < *until);
                if !cooldowns.contains_key(link) {
                    cooldowns.insert(link.clone(), now + Duration::from_secs(3600));
                    let scaler = self.clone();
                    let link = link.clone();
                    let cooldown = RECHECK.min(on_demand.idle);
                    scale_ups.spawn(async move {
                        let cooldown = if scaler.scale_up(&link).await { cooldown } else { RETRY };
                        scaler.cooldowns.lock().insert(link, Instant::now() + cooldown);
                    });
                }
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Says whether the service is meant to run now.
    pub async fn scale_up(&self, link: &Link) -> bool {
        let _lock = self.locks.lock(&link.to_string()).await;
        let outcome = async {
            if scale::read(&self.aws, link).await?.desired == 0 {
                let count = self.earlier_count(link).await;
                scale::set(&self.aws, link, count).await?;
                tracing::info!("{link} is woken: its desired count is {count}");
            }
            Ok::<_, crate::aws::Error>(())
        };
        let outcome = outcome.await.map_err(|error| format!("it cannot be woken: {error}"));
        problems::outcome(&format!("wake:{link}"), &outcome);
        outcome.is_ok()
    }

    async fn earlier_count(&self, link: &Link) -> i32 {
        // Another replica may have put it to sleep since the last report.
        let newest = async { Ledger::read(&self.aws, self.state.as_ref()?).await.ok() };
        let newest = tokio::time::timeout(Duration::from_secs(2), newest).await.ok().flatten();
        let count = |ledger: &Ledger| ledger.services.get(&link.to_string())?.count;
        newest.and_then(|ledger| count(&ledger)).or_else(|| count(&self.ledger.lock())).unwrap_or(1).max(1)
    }
}
