//! Finds the routed services whose deployments nothing can hold back.
//!
//! With no container health check and no load balancer, ECS takes any task that keeps running for healthy, and stops
//! the old ones.

use std::collections::{BTreeMap, BTreeSet};

use crate::discovery::{Inventory, ServiceId, short_name};
use crate::router::Table;
use crate::telemetry::{Problem, advice};

const MESSAGE: &str = "it has no container health check and no load balancer, so ECS replaces its tasks with any that \
                       keep running; give an essential container a health check, such as `berthgate healthcheck --url` \
                       in a sidecar";

pub fn advise(table: &Table, inventory: &Inventory) {
    let pools = table.routes.iter().flat_map(|route| &route.targets).filter_map(|target| target.pool.as_ref());
    let routed: BTreeSet<_> = pools.filter_map(|pool| pool.service_id.as_ref()).collect();
    let mut all_unchecked = BTreeMap::new();
    for task in inventory.clusters.values().flat_map(|cluster| cluster.tasks.values()) {
        if let Some(service_id) = &task.service_id {
            *all_unchecked.entry(service_id).or_insert(true) &= task.unchecked;
        }
    }
    let earlier = advice::all();
    let mut current = BTreeSet::new();
    for service_id in routed.into_iter().filter(|service_id| lacks_load_balancer(inventory, service_id)) {
        let entry = Problem::new(format!("ecs:{service_id}"), MESSAGE);
        // A service that sleeps keeps what was found while it ran.
        if all_unchecked.get(service_id).copied().unwrap_or_else(|| earlier.contains(&entry)) {
            current.insert(entry);
        }
    }
    advice::report(current);
}

/// False while the service has not been described.
fn lacks_load_balancer(inventory: &Inventory, service_id: &ServiceId) -> bool {
    let clusters = inventory.clusters.iter().filter(|(name, _)| short_name(name) == service_id.cluster);
    let mut schedules =
        clusters.filter_map(|(_, cluster)| cluster.services.get(&service_id.service)?.schedule.as_ref());
    schedules.any(|schedule| !schedule.load_balanced)
}
