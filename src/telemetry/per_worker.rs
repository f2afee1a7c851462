//! A value of which each worker has its own, so that a request writes no cache line that another core holds.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Workers beyond this many share values.
const SHARDS: usize = 8;

thread_local! {
    static SHARD: usize = {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        NEXT.fetch_add(1, Relaxed) % SHARDS
    };
}

pub struct PerWorker<T>([CacheLine<T>; SHARDS]);

#[repr(align(64))]
struct CacheLine<T>(T);

impl<T> PerWorker<T> {
    pub fn from_fn(mut make: impl FnMut() -> T) -> Self {
        Self(std::array::from_fn(|_| CacheLine(make())))
    }

    /// The calling thread's.
    pub fn own(&self) -> &T {
        &self.0[SHARD.with(|shard| *shard)].0
    }

    pub fn all(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|line| &line.0)
    }
}
