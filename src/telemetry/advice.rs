//! What works, but could be set up better. Unlike a problem it is not counted in the metrics, so it raises no alert.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::Problem;

static CURRENT: Mutex<BTreeSet<Problem>> = Mutex::new(BTreeSet::new());

/// Replaces all advice, and logs what is new.
pub fn report(advice: BTreeSet<Problem>) {
    let mut current = CURRENT.lock();
    for new in advice.difference(&current) {
        tracing::info!("{}: {}", new.subject, new.message);
    }
    *current = advice;
}

pub fn all() -> Vec<Problem> {
    CURRENT.lock().iter().cloned().collect()
}
