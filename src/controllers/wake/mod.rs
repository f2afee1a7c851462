//! `wake`: scales a service to zero when no replica has used it for a while, and back for the next request.
//!
//! Any replica does both. Sleep needs every replica's word, through the ledger. Waking needs nobody's.

mod ledger;
mod report;
mod scale;
mod scaler;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use self::report::Reporter;
use self::scaler::{Shared, Sleeper};
use crate::aws::Aws;
use crate::config::Location;
use crate::discovery::InventoryStore;
use crate::router::Table;
use crate::telemetry::{Problem, problems};

/// Works until it is dropped.
pub struct Wake {
    shared: Arc<Shared>,
    reporter: Arc<tokio::sync::Mutex<Reporter>>,
    jobs: JoinSet<()>,
}

impl Wake {
    pub fn start(aws: Arc<Aws>, board: Arc<InventoryStore>, state: Option<Location>, summons: &'static Notify) -> Self {
        let shared = Arc::new(Shared::new(aws, board, state));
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
