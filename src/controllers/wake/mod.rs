//! `wake`: scales a service to zero when no replica has used it for a while, and back for the next request.
//!
//! Any replica does both. Sleep needs every replica's word, through the ledger. Waking needs nobody's.

mod ledger;
mod report;
mod scale;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ledger::Ledger;
use parking_lot::Mutex;
use report::Reporter;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use crate::aws::Aws;
use crate::config::Location;
use crate::controllers::keyed_mutex::KeyedMutex;
use crate::discovery::{InventoryStore, Link, Source, short_name};
use crate::router::Table;
use crate::telemetry::{Problem, problems};
use crate::upstream::Pool;

/// While requests wait, how often ECS is asked whether the service is still meant to run; and after an error.
const RECHECK: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);

/// A service that can sleep, with every upstream that leads to it.
#[derive(Clone)]
struct Sleeper {
    idle: Duration,
    pools: Vec<Arc<Pool>>,
}

type Sleepers = Arc<BTreeMap<Link, Sleeper>>;

/// Works until it is dropped.
pub struct Wake {
    shared: Arc<Shared>,
    reporter: Arc<tokio::sync::Mutex<Reporter>>,
    jobs: JoinSet<()>,
}

struct Shared {
    aws: Arc<Aws>,
    board: Arc<InventoryStore>,
    state: Option<Location>,
    sleepers: watch::Sender<Sleepers>,
    /// As last read, for when it cannot be.
    ledger: Mutex<Ledger>,
    /// Until when ECS is not asked about a service again.
    rests: Mutex<HashMap<Link, Instant>>,
    /// A request and a report may both want to wake a service. The second must see what the first did.
    turns: KeyedMutex,
}

impl Wake {
    pub fn start(aws: Arc<Aws>, board: Arc<InventoryStore>, state: Option<Location>, summons: &'static Notify) -> Self {
        let (sleepers, ledger, rests, turns) = Default::default();
        let shared = Arc::new(Shared { aws, board, state, sleepers, ledger, rests, turns });
        let reporter = Arc::new(tokio::sync::Mutex::new(Reporter::new(shared.clone())));
        let mut jobs = JoinSet::new();
        jobs.spawn(shared.clone().answer(summons));
        jobs.spawn(Reporter::repeat(reporter.clone(), shared.sleepers.subscribe()));
        Self { shared, reporter, jobs }
    }

    /// For each upstream of a service that can sleep, how long a request waits for it to start.
    ///
    /// Every upstream that leads to such a service counts its use and wakes it, whichever of them has `wake`.
    pub fn start_timeouts(table: &Table) -> impl Iterator<Item = (&str, Duration)> {
        let sleepers: BTreeMap<_, _> =
            table.pools.values().filter_map(|pool| pool.link.as_ref().zip(pool.spec.wake)).collect();
        table.pools.values().filter_map(move |pool| {
            let link = pool.link.as_ref()?;
            let wake = pool.spec.wake.or(sleepers.get(link).copied())?;
            Some((pool.name.as_str(), wake.wait()))
        })
    }

    /// Takes note of the table that has just gone into service.
    pub fn follow(&self, table: &Table) {
        let has_default = table.config.defaults.plain().1.wake.is_some();
        let (mut sleepers, mut faults) = (BTreeMap::<_, Sleeper>::new(), Vec::new());
        for pool in table.pools.values() {
            match &pool.link {
                Some(link) if pool.usage().patience().is_some() => {
                    let sleeper =
                        sleepers.entry(link.clone()).or_insert(Sleeper { idle: Duration::ZERO, pools: Vec::new() });
                    sleeper.idle = sleeper.idle.max(pool.spec.wake.map_or(Duration::ZERO, |wake| wake.idle.0));
                    sleeper.pools.push(pool.clone());
                }
                None if pool.spec.wake.is_some() && !has_default && !pool.backends.is_empty() => faults.push(
                    Problem::new(&pool.name, "`wake` needs exactly one ECS service behind it, so it stays awake"),
                ),
                _ => {}
            }
        }
        if self.shared.state.is_none() && !sleepers.is_empty() {
            faults.push(Problem::new(
                "wake",
                "replicas cannot see each other's traffic, so nothing is put to sleep; set `state`",
            ));
        }
        problems::report("wake settings", faults);
        problems::forget(|owner| {
            owner.strip_prefix("wake:").is_some_and(|name| !sleepers.keys().any(|link| link.to_string() == name))
        });
        self.shared.sleepers.send_replace(Arc::new(sleepers));
    }

    /// Takes this replica out of the ledger, so that the others do not wait for its reports.
    pub async fn finish(mut self) {
        self.jobs.shutdown().await;
        self.reporter.lock().await.leave().await;
    }
}

impl Shared {
    async fn answer(self: Arc<Self>, summons: &'static Notify) {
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
    async fn rouse(&self, link: &Link) -> bool {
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
