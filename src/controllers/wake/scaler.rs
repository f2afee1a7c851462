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
pub struct Sleeper {
    pub idle: Duration,
    pub pools: Vec<Arc<Pool>>,
}

pub type Sleepers = Arc<BTreeMap<Link, Sleeper>>;

pub struct Shared {
    pub aws: Arc<Aws>,
    board: Arc<InventoryStore>,
    pub state: Option<Location>,
    pub sleepers: watch::Sender<Sleepers>,
    /// As last read, for when it cannot be.
    pub ledger: Mutex<Ledger>,
    /// Until when ECS is not asked about a service again.
    rests: Mutex<HashMap<Link, Instant>>,
    /// A request and a report may both want to wake a service. The second must see what the first did.
    turns: KeyedMutex,
}

impl Shared {
    pub fn new(aws: Arc<Aws>, board: Arc<InventoryStore>, state: Option<Location>) -> Self {
        Self {
            aws,
            board,
            state,
            sleepers: Default::default(),
            ledger: Mutex::default(),
            rests: Mutex::default(),
            turns: KeyedMutex::default(),
        }
    }

    pub async fn answer(self: Arc<Self>, summons: &'static Notify) {
        let mut rousing = JoinSet::new();
        loop {
            summons.notified().await;
            while rousing.try_join_next().is_some() {}
            let (sleepers, now) = (self.sleepers.borrow().clone(), Instant::now());
            for (link, sleeper) in sleepers.iter() {
                // A request that is still waiting asks again.
                if sleeper.pools.iter().filter(|pool| pool.usage().take_summons()).count() == 0 {
                    continue;
                }
                self.board.nudge(|source| match source {
                    Source::Cluster(name) => short_name(name) == link.cluster,
                    source => matches!(source, Source::Namespace(_)),
                });
                let mut rests = self.rests.lock();
                rests.retain(|_, until| now < *until);
                if !rests.contains_key(link) {
                    rests.insert(link.clone(), now + Duration::from_secs(3600));
                    let (shared, link, rest) = (self.clone(), link.clone(), RECHECK.min(sleeper.idle));
                    rousing.spawn(async move {
                        let rest = if shared.rouse(&link).await { rest } else { RETRY };
                        shared.rests.lock().insert(link, Instant::now() + rest);
                    });
                }
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Says whether the service is meant to run now.
    pub async fn rouse(&self, link: &Link) -> bool {
        let _turn = self.turns.take(&link.to_string()).await;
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
