//! Learns how long a backend leaves an idle HTTP/1 connection open.
//!
//! A request that meets the backend's close is reset, and a reset does not say whether it was read. So a request that
//! cannot be replayed uses a connection only at an age at which the backend is known not to close it.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// Below one second, the shortest keep-alive time that common servers can be given.
const FIRST_MILLIS: u32 = 750;
/// The part of an observed age that is trusted. gunicorn, for one, closes up to half as late again as it is told.
const TRUSTED_PART: f64 = 0.6;

#[derive(Debug)]
pub struct TrustedIdleTime {
    millis: AtomicU32,
}

impl Default for TrustedIdleTime {
    fn default() -> Self {
        Self { millis: FIRST_MILLIS.into() }
    }
}

impl TrustedIdleTime {
    pub fn covers(&self, age: Duration) -> bool {
        age.as_millis() < self.millis.load(Relaxed).into()
    }

    pub fn saw_open(&self, age: Duration) {
        self.millis.fetch_max(trusted_millis(age), Relaxed);
    }

    /// The backend had closed a connection by the time that it was this old.
    pub fn saw_closed(&self, age: Duration) {
        if self.covers(age) {
            // Restarts close connections at any age, so those alone must not end all reuse.
            self.millis.fetch_min(trusted_millis(age).max(FIRST_MILLIS / 10), Relaxed);
        }
    }
}

fn trusted_millis(age: Duration) -> u32 {
    age.mul_f64(TRUSTED_PART).as_millis().try_into().unwrap_or(u32::MAX)
}

#[test]
fn the_trusted_time_stays_short_of_the_backends() {
    let trusted = TrustedIdleTime::default();
    let covered = || (0..100).take_while(|tenths| trusted.covers(Duration::from_millis(tenths * 100))).last();
    assert_eq!(covered(), Some(7));
    trusted.saw_open(Duration::from_millis(4900));
    trusted.saw_closed(Duration::from_millis(5900));
    assert_eq!(covered(), Some(29));
    trusted.saw_closed(Duration::from_secs(2));
    assert_eq!(covered(), Some(11));
}
