//! The state of the previews' controller. Other files add to it what acts on that state: launching, stopping, logs.

use std::sync::Arc;

use arc_swap::ArcSwap;
use aws_sdk_ecs::types::NetworkConfiguration;
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};

use super::counts::Counts;
use super::definitions::Definitions;
use super::failures::Failures;
use super::launches::{Preview, Readiness};
use super::owners::Owners;
use super::task_cache::TaskCache;
use crate::aws::Aws;
use crate::config::{self, Config};
use crate::controllers::keyed_mutex::KeyedMutex;
use crate::discovery::{AddressFilter, Inventory, InventoryStore};

/// What the API, the page and the background jobs share.
pub struct Manager {
    pub aws: Arc<Aws>,
    pub inventory_store: Arc<InventoryStore>,
    pub filter: AddressFilter,
    pub readiness: Mutex<Readiness>,
    pub failures: Mutex<Failures>,
    /// As of the table that is in service.
    pub owners: ArcSwap<Owners>,
    pub config: ArcSwap<Config>,
    pub spec: Arc<ArcSwap<config::Previews>>,
    /// Notified for each new table.
    pub changed: Notify,
    pub task_cache: TaskCache,
    pub definitions: Definitions,
    pub counts: Counts,
    pub own_network: OnceCell<NetworkConfiguration>,
    pub purging: tokio::sync::Mutex<()>,
    /// One launch or stop of a preview at a time, on this replica.
    pub locks: KeyedMutex,
}

impl Manager {
    pub fn new(
        aws: Arc<Aws>,
        inventory_store: Arc<InventoryStore>,
        filter: AddressFilter,
        config: &Arc<Config>,
        spec: &config::Previews,
    ) -> Self {
        let spec = Arc::new(ArcSwap::from_pointee(spec.clone()));
        Self {
            task_cache: TaskCache::new(aws.clone(), spec.clone()),
            definitions: Definitions::new(aws.clone()),
            counts: Counts::new(aws.clone()),
            aws,
            inventory_store,
            filter,
            readiness: Mutex::default(),
            failures: Mutex::default(),
            owners: ArcSwap::default(),
            config: ArcSwap::new(config.clone()),
            spec,
            changed: Notify::new(),
            own_network: OnceCell::new(),
            purging: Default::default(),
            locks: KeyedMutex::default(),
        }
    }

    pub fn spec(&self) -> Arc<config::Previews> {
        self.spec.load_full()
    }

    pub fn previews<'a>(&self, inventory: &'a Inventory) -> Vec<Preview<'a>> {
        self.readiness.lock().previews(inventory, &self.config.load())
    }
}
