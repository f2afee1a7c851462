//! A lock for each key, which exists only while someone holds it or waits for it.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};

#[derive(Default)]
pub struct KeyedMutex(parking_lot::Mutex<HashMap<String, Arc<Mutex<()>>>>);

impl KeyedMutex {
    pub async fn lock(&self, key: &str) -> OwnedMutexGuard<()> {
        let mutex = {
            let mut locks = self.0.lock();
            locks.retain(|_, mutex| Arc::strong_count(mutex) > 1);
            locks.entry(key.to_owned()).or_default().clone()
        };
        mutex.lock_owned().await
    }
}
