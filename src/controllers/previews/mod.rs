//! Previews: a task for each branch, with the API, the tags and the environment of mirage-ecs.
//!
//! The table routes to them by what discovery finds. This module launches and stops them, on the control thread.

mod api;
pub mod cookie;
mod counts;
mod definitions;
mod fields;
mod keeper;
mod launch;
mod links;
mod logs;
mod page;
mod purge;
mod roster;
mod server;
mod stop;

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::aws::{self, Aws};
use crate::config::{self, Config};
use crate::controllers::keyed_mutex::KeyedMutex;
use crate::discovery::{Filter, InventoryStore};
use crate::router::{InternalEndpoint, Table};

/// Works until it is dropped.
pub struct Previews {
    pub door: InternalEndpoint,
    manager: Arc<Manager>,
    _jobs: JoinSet<()>,
}

/// What the API, the page and the background jobs share.
struct Manager {
    aws: Arc<Aws>,
    board: Arc<InventoryStore>,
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
        let (config, spec) = (ArcSwap::new(config.clone()), ArcSwap::from_pointee(spec.clone()));
        let (changed, roster, definitions, counts, own_network, purging, turns) = Default::default();
        let manager = Arc::new(Manager {
            aws,
            board,
            config,
            spec,
            changed,
            roster,
            definitions,
            counts,
            own_network,
            purging,
            turns,
        });
        let mut jobs = JoinSet::new();
        let door = server::open(manager.clone(), &mut jobs)?;
        jobs.spawn(keeper::probe(manager.clone(), filter));
        jobs.spawn(keeper::retire(manager.clone()));
        jobs.spawn(counts::publish(manager.clone()));
        jobs.spawn(purge::on_schedule(manager.clone()));
        jobs.spawn(links::keep(manager.clone()));
        Ok(Self { door, manager, _jobs: jobs })
    }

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
