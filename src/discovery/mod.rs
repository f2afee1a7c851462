//! Cloud Map, ECS, DNS and events into one inventory of services and tasks.
//!
//! Each source has its own loop, so a slow one holds up no other. A failed, throttled or partial
//! answer removes nothing: only a complete answer does, or a task's own stop. Where an answer
//! would leave a service with no route or no backend, a second answer must agree.

mod address_filter;
mod blue_green;
mod cache;
mod catalog;
mod cloud_map;
mod cloud_map_instance;
mod deployment;
mod dns;
mod doubts;
mod drain;
mod ecs;
mod ecs_schedule;
mod ecs_services;
mod ecs_task;
mod events;
mod hosts;
mod inventory;
mod lookups;
mod revisions;
mod round;
pub mod snapshot;
mod store;
mod task_watch;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use address_filter::AddressFilter;
pub use blue_green::deploys;
pub use catalog::{Service, ServiceCatalog};
pub use deployment::{Deployment, Traffic};
pub use drain::DRAIN_TAG;
pub use ecs_schedule::read as schedule_of;
pub use ecs_task::{own_address, service as service_of};
pub use events::Listener as EventListener;
pub use inventory::*;
pub use lookups::TaskLookups;
pub use round::list_tasks;
use round::{PollTimer, Round, all_pages};
pub use store::{InventoryStore, Source};
pub use task_watch::TaskWatch;
use tokio::task::AbortHandle;

use crate::aws::Aws;
use crate::config::{Config, Server};

/// Keeps one loop running for each source that the configuration needs.
pub struct Discovery {
    aws: Arc<Aws>,
    pub store: Arc<InventoryStore>,
    loops: BTreeMap<Source, AbortHandle>,
    resolvers: Vec<Server>,
    /// The names that are asked of the system instead.
    system_names: Vec<Server>,
}

impl Discovery {
    pub fn new(aws: Arc<Aws>, store: Arc<InventoryStore>) -> Self {
        Self { aws, store, loops: BTreeMap::new(), resolvers: Vec::new(), system_names: Vec::new() }
    }

    /// Call this after each change of the configuration or the inventory, since instances lead to further clusters.
    pub fn follow(&mut self, config: &Config, watches: &[TaskWatch]) {
        let wanted = wanted(config, watches, &self.store.inventory());
        let exempt = config.upstreams.values().filter(|upstream| upstream.system_resolver);
        let system_names: Vec<_> = exempt.flat_map(|upstream| upstream.dialled()).collect();
        let same_resolvers = self.resolvers == config.resolvers && self.system_names == system_names;
        self.system_names = system_names;
        self.resolvers.clone_from(&config.resolvers);
        self.loops.retain(|source, running| {
            let keep = wanted.contains(source) && (same_resolvers || !matches!(source, Source::Name(_)));
            if !keep {
                running.abort();
            }
            keep
        });
        self.store.track(&wanted, config, watches);
        for source in wanted {
            self.loops.entry(source.clone()).or_insert_with(|| {
                let aws = self.aws.clone();
                let store = self.store.clone();
                let running = match source {
                    Source::Cluster(name) => tokio::spawn(ecs::watch(aws, store, name)),
                    Source::Namespace(name) => tokio::spawn(cloud_map::watch(aws, store, name)),
                    Source::Name(server) if self.system_names.contains(&server) => {
                        tokio::spawn(dns::watch(store, Vec::new(), server))
                    }
                    Source::Name(server) => tokio::spawn(dns::watch(store, config.resolvers.clone(), server)),
                };
                running.abort_handle()
            });
        }
    }
}

fn wanted(config: &Config, watches: &[TaskWatch], inventory: &Inventory) -> BTreeSet<Source> {
    let upstreams = || config.upstreams.values();
    let namespaces = upstreams().flat_map(|spec| &spec.cloud_map).map(|service| &service.namespace);
    let namespaces: BTreeSet<_> = namespaces.chain(&config.discovery.cloud_map.namespaces).collect();
    let named = upstreams().flat_map(|spec| &spec.ecs).map(|service| &service.cluster);
    let named = named.chain(config.task_hosts.iter().map(|hosts| &hosts.cluster));
    let named = named.chain(watches.iter().map(|watch| &watch.cluster));
    let mut clusters: BTreeSet<_> = named.chain(&config.discovery.ecs.clusters).collect();
    for (name, namespace) in &inventory.namespaces {
        if !namespaces.contains(name) {
            continue;
        }
        for service_id in namespace.services.values().flat_map(|service| &service.ecs_services) {
            if !clusters.iter().any(|known| short_name(known) == service_id.cluster) {
                clusters.insert(&service_id.cluster);
            }
        }
    }
    let names = upstreams().flat_map(|spec| spec.dialled()).filter(|server| server.ip().is_none());
    (clusters.into_iter().cloned().map(Source::Cluster))
        .chain(namespaces.into_iter().cloned().map(Source::Namespace))
        .chain(names.map(Source::Name))
        .collect()
}
