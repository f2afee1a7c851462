//! Time as a number.

use std::sync::LazyLock;
use std::time::Instant;

/// A time as a number of nanoseconds, so that it fits an atomic. 0 is long ago.
pub fn ticks(time: Instant) -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    let after = time.saturating_duration_since(*START);
    let before = START.saturating_duration_since(time);
    (1 << 62) + after.as_nanos() as u64 - before.as_nanos() as u64
}
