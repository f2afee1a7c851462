//! `wake`: scales a service to zero when no replica has used it for a while, and back for the next request.
//!
//! Any replica does both. Sleep needs every replica's word, through the ledger. Waking needs nobody's.

mod ledger;
mod report;
mod scale;
mod scaler;
mod starts;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use self::report::Reporter;
use self::scaler::{OnDemandService, Scaler};
use crate::aws::Aws;
use crate::config::Location;
use crate::discovery::InventoryStore;
use crate::router::Table;
use crate::telemetry::{Problem, problems};

/// Works until it is dropped.
pub struct Wake {
    scaler: Arc<Scaler>,
    reporter: Arc<tokio::sync::Mutex<Reporter>>,
    jobs: JoinSet<()>,
}

impl Wake {
    pub fn start(
        aws: Arc<Aws>,
        inventory_store: Arc<InventoryStore>,
        state: Option<Location>,
        requests: &'static Notify,
    ) -> Self {
        let scaler = Arc::new(Scaler::new(aws, inventory_store, state));
        let reporter = Arc::new(tokio::sync::Mutex::new(Reporter::new(scaler.clone())));
        let mut jobs = JoinSet::new();
        jobs.spawn(scaler.clone().serve_scale_ups(requests));
        jobs.spawn(Reporter::repeat(reporter.clone(), scaler.services.subscribe()));
        Self { scaler, reporter, jobs }
    }

    /// For each upstream of a service that can sleep, how long a request waits for it to start.
    ///
    /// Every upstream that leads to such a service counts its use and wakes it, whichever of them has `wake`.
    pub fn start_timeouts(table: &Table) -> impl Iterator<Item = (&str, Duration)> {
        let services: BTreeMap<_, _> =
            table.pools.values().filter_map(|pool| pool.service_id.as_ref().zip(pool.spec.wake)).collect();
        table.pools.values().filter_map(move |pool| {
            let service_id = pool.service_id.as_ref()?;
            let wake = pool.spec.wake.or(services.get(service_id).copied())?;
            Some((pool.name.as_str(), wake.wait()))
        })
    }

    /// Takes note of the table that has just gone into service.
    pub fn follow(&self, table: &Table) {
        let has_default = table.config.defaults.plain().1.wake.is_some();
        let mut services = BTreeMap::<_, OnDemandService>::new();
        let mut faults = Vec::new();
        for pool in table.pools.values() {
            match &pool.service_id {
                Some(service_id) if pool.usage().start_timeout().is_some() => {
                    let on_demand = services
                        .entry(service_id.clone())
                        .or_insert(OnDemandService { idle: Duration::ZERO, pools: Vec::new() });
                    on_demand.idle = on_demand.idle.max(pool.spec.wake.map_or(Duration::ZERO, |wake| wake.idle.0));
                    on_demand.pools.push(pool.clone());
                }
                None if pool.spec.wake.is_some() && !has_default && !pool.backends.is_empty() => faults.push(
                    Problem::new(&pool.name, "`wake` needs exactly one ECS service behind it, so it stays awake"),
                ),
                _ => {}
            }
        }
        if self.scaler.state.is_none() && !services.is_empty() {
            faults.push(Problem::new(
                "wake",
                "replicas cannot see each other's traffic, so nothing is put to sleep; set `state`",
            ));
        }
        problems::report("wake settings", faults);
        problems::forget(|owner| {
            owner
                .strip_prefix("wake:")
                .is_some_and(|name| !services.keys().any(|service_id| service_id.to_string() == name))
        });
        self.scaler.services.send_replace(Arc::new(services));
        self.scaler.review_starts();
    }

    /// Takes this replica out of the ledger, so that the others do not wait for its reports.
    pub async fn finish(mut self) {
        self.jobs.shutdown().await;
        self.reporter.lock().await.leave().await;
    }
}
