//! Rollouts: reports a new revision that is being held back, and has ECS roll it back where `rollout.rollback` asks.
//!
//! Each replica judges by its own requests, and any of them may call. ECS takes a second call as it took the first.

mod health_gate;
mod hold;
mod rollback;
mod vouch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::task::JoinSet;

use self::hold::Hold;
use crate::aws::Aws;
use crate::discovery::InventoryStore;
use crate::router::Table;
use crate::telemetry::{Problem, problems};
use crate::upstream::Pool;

const BETWEEN_LOOKS: Duration = Duration::from_secs(1);

/// Works until it is dropped.
pub struct Rollouts {
    inventory_store: Arc<InventoryStore>,
    _job: JoinSet<()>,
}

impl Rollouts {
    pub fn start(aws: Arc<Aws>, inventory_store: Arc<InventoryStore>, table: &'static ArcSwap<Table>) -> Self {
        Self { _job: JoinSet::from_iter([watch(aws, inventory_store.clone(), table)]), inventory_store }
    }

    /// Takes note of the table that has just gone into service.
    pub fn follow(&self, table: &Table) {
        let default = table.config.defaults.plain().1.rollout;
        let is_futile = |pool: &&Arc<Pool>| {
            let has_its_own = pool.spec.rollout.is_some() && pool.spec.rollout != default;
            // A service with no task does not tell yet what is behind it.
            let is_discovered = pool.spec.ecs.is_some() || pool.spec.cloud_map.is_some();
            has_its_own && pool.service_id.is_none() && !(is_discovered && pool.backends.is_empty())
        };
        let message = "`rollout` needs exactly one ECS service behind it, so it has no effect; remove it, or use `ecs`";
        let faults = table.pools.values().filter(is_futile).map(|pool| Problem::new(&pool.name, message));
        problems::report("rollout settings", faults);
        health_gate::advise(table, &self.inventory_store.inventory());
    }
}

async fn watch(aws: Arc<Aws>, inventory_store: Arc<InventoryStore>, table: &'static ArcSwap<Table>) {
    let mut holds = BTreeMap::<String, Hold>::new();
    loop {
        tokio::time::sleep(BETWEEN_LOOKS).await;
        let table = table.load_full();
        let mut earlier = std::mem::take(&mut holds);
        for (name, pool) in &table.pools {
            holds.extend(Hold::next(earlier.remove(name), pool).map(|hold| (name.clone(), hold)));
        }
        // Before the calls, which may take long to fail.
        problems::report("rollouts", holds.values().map(Hold::problem));
        join_all(holds.values_mut().map(|hold| hold.roll_back_if_due(&aws, &inventory_store, &table.config))).await;
    }
}
