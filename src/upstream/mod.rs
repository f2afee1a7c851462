//! A backend's state, selection, health checks and the retry budget.

mod backend;
mod dial;
pub mod health;
mod pool;
mod select;
mod sticky;
mod usage;

use std::sync::LazyLock;
use std::time::Instant;

pub use backend::{Backend, Endpoint, State};
pub use dial::Dialer;
pub use pool::{Context, EndpointSet, Lease, Pool, QueuePermit};
pub use select::{Affinity, Choice};
pub use usage::{Usage, Use};

/// A time as a number of nanoseconds, so that it fits an atomic. 0 is long ago.
pub fn ticks(time: Instant) -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    let (after, before) = (time.saturating_duration_since(*START), START.saturating_duration_since(time));
    (1 << 62) + after.as_nanos() as u64 - before.as_nanos() as u64
}

#[cfg(test)]
mod tests;
