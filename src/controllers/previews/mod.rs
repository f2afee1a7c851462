//! Previews: a task for each branch, with the API, the tags and the environment of mirage-ecs.
//!
//! This controller launches and stops them, has discovery watch their tasks, and gives the router their routes.

mod api;

mod counts;
mod definitions;
mod fields;
mod keeper;
mod launch;
mod launches;
mod links;
mod logs;
mod page;
mod purge;
mod roster;
mod routes;
mod server;
mod stop;
mod tags;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::aws::{self, Aws};
use crate::config::{self, Config};
use crate::controllers::keyed_mutex::KeyedMutex;
use crate::discovery::{Filter, Inventory, InventoryStore, TaskWatch};
use crate::router::{Extension, Table};

/// Works until it is dropped.
pub struct Previews {
    door: routes::InternalEndpoint,
    manager: Arc<Manager>,
    _jobs: JoinSet<()>,
}

/// What the API, the page and the background jobs share.
struct Manager {
    aws: Arc<Aws>,
    board: Arc<InventoryStore>,
    filter: Filter,
    readiness: parking_lot::Mutex<launches::Readiness>,
    config: ArcSwap<Config>,
    spec: ArcSwap<config::Previews>,
    /// Rung for each new table.
    changed: Notify,
    roster: roster::TaskCache,
    definitions: definitions::Definitions,
    counts: counts::Counts,
    own_network: tokio::sync::OnceCell<aws_sdk_ecs::types::NetworkConfiguration>,
    purging: tokio::sync::Mutex<()>,
    /// One launch or stop of a preview at a time, on this replica.
    turns: KeyedMutex,
}

#[derive(Debug, Clone)]
pub enum Error {
    /// The request's fault. Nothing was launched or stopped.
    Invalid(String),
    Failed(String),
}

type Result<T> = std::result::Result<T, Error>;

impl Previews {
    pub fn start(
        aws: Arc<Aws>,
        board: Arc<InventoryStore>,
        filter: Filter,
        config: &Arc<Config>,
        spec: &config::Previews,
    ) -> std::io::Result<Self> {
        let manager = Arc::new(Manager {
            aws,
            board,
            filter,
            readiness: Default::default(),
            config: ArcSwap::new(config.clone()),
            spec: ArcSwap::from_pointee(spec.clone()),
            changed: Notify::new(),
            roster: Default::default(),
            definitions: Default::default(),
            counts: Default::default(),
            own_network: Default::default(),
            purging: Default::default(),
            turns: KeyedMutex::default(),
        });
        let mut jobs = JoinSet::new();
        let door = server::open(manager.clone(), &mut jobs)?;
        jobs.spawn(keeper::probe(manager.clone()));
        jobs.spawn(keeper::retire(manager.clone()));
        jobs.spawn(counts::publish(manager.clone()));
        jobs.spawn(purge::on_schedule(manager.clone()));
        jobs.spawn(links::keep(manager.clone()));
        Ok(Self { door, manager, _jobs: jobs })
    }

    /// The tasks that discovery must follow for previews.
    pub fn watch(config: &Config) -> Option<TaskWatch> {
        Some(TaskWatch { cluster: config.previews.as_ref()?.cluster.clone()?, membership: tags::membership })
    }

    /// The routes of the previews, of the API and of the page.
    pub fn routes(&self, config: &Config, inventory: &Inventory) -> Option<Extension> {
        let readiness = self.manager.readiness.lock();
        let builder = routes::Builder {
            config,
            spec: config.previews.as_ref()?,
            readiness: &readiness,
            filter: &self.manager.filter,
        };
        Some(builder.build(inventory, &self.door))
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
        self.manager.counts.follow(table);
        self.manager.changed.notify_one();
    }

    /// Sends the last counts.
    pub async fn finish(self) {
        _ = self.manager.flush_counts().await;
    }
}

impl Manager {
    fn spec(&self) -> Arc<config::Previews> {
        self.spec.load_full()
    }

    fn previews<'a>(&self, inventory: &'a Inventory) -> Vec<launches::Preview<'a>> {
        self.readiness.lock().previews(inventory, &self.config.load())
    }
}

impl From<aws::Error> for Error {
    fn from(error: aws::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Invalid(text) | Self::Failed(text)) = self;
        f.write_str(text)
    }
}

fn invalid<T>(cause: impl Into<String>) -> Result<T> {
    Err(Error::Invalid(cause.into()))
}
