//! Keeps what AWS has said for as long as tasks use it.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

/// A cached entry that no task uses goes after this long, or soon past the count.
const UNUSED_FOR: Duration = Duration::from_secs(3600);
const MAX_UNUSED: usize = 1000;

/// Values with the time of their last use.
pub struct Cache<T>(HashMap<String, (T, Instant)>);

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> Cache<T> {
    /// Marks `keys` as in use, evicts others, and returns those that are not cached.
    pub fn lacking<'a>(&mut self, keys: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
        let keys: BTreeSet<_> = keys.collect();
        // One that was in use lately may only be missing from this group of tasks.
        let keep = if self.0.len() > keys.len() + MAX_UNUSED { UNUSED_FOR / 6 } else { UNUSED_FOR };
        self.0.retain(|key, (_, used)| {
            let in_use = keys.contains(key.as_str());
            *used = if in_use { Instant::now() } else { *used };
            used.elapsed() < keep
        });
        keys.into_iter().filter(|key| !self.0.contains_key(*key)).collect()
    }

    pub fn add(&mut self, key: &str, value: T) {
        self.0.insert(key.to_owned(), (value, Instant::now()));
    }

    pub fn get(&self, key: &str) -> Option<&T> {
        self.0.get(key).map(|(value, _)| value)
    }
}
