//! Previews: a task for each branch, with the API, the tags and the environment of mirage-ecs.
//!
//! This controller launches and stops them, has discovery watch their tasks, and gives the router their routes.

mod api;
mod consent;
mod counts;
mod definitions;
mod detach;
mod error;
mod failure_watch;
mod failures;
mod fields;
mod history;
mod launch;
mod launches;
mod links;
mod logs;
mod manager;
mod owners;
mod page;
mod purge;
mod relaunch;
mod request;
mod routes;
mod server;
mod stop;
mod tags;
mod task_cache;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use self::manager::Manager;
use self::owners::Owners;
use crate::aws::Aws;
use crate::config::{self, Config};
use crate::discovery::{AddressFilter, Inventory, InventoryStore, TaskWatch};
use crate::router::{Extension, Table};

/// Works until it is dropped.
pub struct Previews {
    console: routes::InternalEndpoint,
    manager: Arc<Manager>,
    _jobs: JoinSet<()>,
}

impl Previews {
    pub fn start(
        aws: Arc<Aws>,
        inventory_store: Arc<InventoryStore>,
        filter: AddressFilter,
        config: &Arc<Config>,
        spec: &config::Previews,
    ) -> std::io::Result<Self> {
        let manager = Arc::new(Manager::new(aws, inventory_store, filter, config, spec));
        let mut jobs = JoinSet::new();
        let console = server::open(manager.clone(), &mut jobs)?;
        jobs.spawn(relaunch::probe(manager.clone()));
        jobs.spawn(relaunch::finish_relaunches(manager.clone()));
        jobs.spawn(failure_watch::watch(manager.clone()));
        let counted = manager.clone();
        jobs.spawn(async move { counted.counts.publish().await });
        jobs.spawn(purge::on_schedule(manager.clone()));
        jobs.spawn(links::reconcile(manager.clone()));
        Ok(Self { console, manager, _jobs: jobs })
    }

    /// The tasks that discovery must follow for previews.
    pub fn watch(config: &Config) -> Option<TaskWatch> {
        Some(TaskWatch { cluster: config.previews.as_ref()?.cluster.clone()?, membership: tags::membership })
    }

    /// The routes of the previews, of the API and of the page.
    pub fn routes(&self, config: &Config, inventory: &Inventory) -> Option<Extension> {
        let readiness = self.manager.readiness.lock();
        let previews = readiness.previews(inventory, config);
        let mut failures = self.manager.failures.lock();
        failures.note_table(&previews);
        let builder = routes::Builder {
            config,
            spec: config.previews.as_ref()?,
            readiness: &readiness,
            failures: &failures,
            filter: &self.manager.filter,
        };
        let routes = builder.build(previews, &self.console);
        failures.by_upstream = routes.failures;
        Some(routes.extension)
    }

    /// For the upstream of each preview, how long a request waits for it to start.
    pub fn start_timeouts(table: &Table) -> impl Iterator<Item = (&str, Duration)> {
        let pools = routes::routed(table).flat_map(|(_, route)| route.pools());
        pools.map(|pool| (pool.name.as_str(), routes::START_TIMEOUT))
    }

    /// Takes note of the table that has just gone into service.
    pub fn follow(&self, table: &Table) {
        if !Arc::ptr_eq(&self.manager.config.swap(table.config.clone()), &table.config) {
            table.config.previews.iter().for_each(|spec| self.manager.spec.store(Arc::new(spec.clone())));
        }
        self.manager.owners.store(Arc::new(Owners::new(table, &self.manager.spec().domain)));
        let failures = self.manager.failures.lock();
        for pool in routes::routed(table).flat_map(|(_, route)| route.pools()) {
            pool.usage().set_start_failure(failures.by_upstream.get(&pool.name).copied());
        }
        self.manager.counts.follow(table);
        self.manager.changed.notify_one();
    }

    /// Sends the last counts.
    pub async fn finish(self) {
        _ = self.manager.counts.flush().await;
    }
}
