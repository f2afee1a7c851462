//! What the admin port's handlers read.

use std::sync::Arc;

use crate::discovery::InventoryStore;
use crate::filters::SharedState;

#[derive(Clone)]
pub struct Admin {
    pub shared: &'static SharedState,
    pub inventory_store: Arc<InventoryStore>,
}
