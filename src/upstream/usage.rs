//! Whether an upstream is in use. Kept only for those that run on demand: previews, and services with `wake`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::backend::Backend;
use super::clock::ticks;

/// How long ECS may take to stop the tasks of a service that is put to sleep. One that is woken at once may keep them.
const DOZING: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Usage {
    /// In milliseconds. 0 for an upstream that does not run on demand.
    patience: AtomicU64,
    requests: AtomicU64,
    open: AtomicU32,
    ended: AtomicBool,
    summoned: AtomicBool,
    /// When this replica last put it to sleep, in ticks.
    slept: AtomicU64,
}

/// One request or WebSocket that is under way.
pub struct Use(Arc<Usage>);

impl Usage {
    /// How long a request waits for a task, if the upstream runs on demand.
    pub fn patience(&self) -> Option<Duration> {
        Some(self.patience.load(Relaxed)).filter(|millis| *millis > 0).map(Duration::from_millis)
    }

    pub fn set_patience(&self, patience: Option<Duration>) {
        self.patience.store(patience.map_or(0, |time| (time.as_millis() as u64).max(1)), Relaxed);
    }

    pub fn begin(self: &Arc<Self>) -> Use {
        self.open.fetch_add(1, Relaxed);
        self.requests.fetch_add(1, Relaxed);
        Use(self.clone())
    }

    /// The requests since the last call; at least 1 if an earlier one has lasted into that time.
    pub fn take(&self) -> u64 {
        let lasted = (self.open.load(Relaxed) > 0) | self.ended.swap(false, Relaxed);
        self.requests.swap(0, Relaxed).max(lasted.into())
    }

    /// Says that its tasks are about to be stopped, or after all are not.
    pub fn set_dozing(&self, dozing: bool) {
        self.slept.store(if dozing { ticks(Instant::now()) } else { 0 }, Relaxed);
    }

    /// Whether a backend may be stopping though discovery still lists it, so that a request could be lost there.
    pub fn is_dozing(&self, backend: &Backend, now: Instant) -> bool {
        let (slept, longest) = (self.slept.load(Relaxed), DOZING.min(self.patience().unwrap_or_default() / 2));
        slept > 0 && ticks(backend.born) <= slept && ticks(now) < slept + longest.as_nanos() as u64
    }

    /// Says that a request has found no task.
    pub fn summon(&self) {
        self.summoned.store(true, Relaxed);
    }

    pub fn take_summons(&self) -> bool {
        self.summoned.swap(false, Relaxed)
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        self.0.ended.store(true, Relaxed);
        self.0.open.fetch_sub(1, Relaxed);
    }
}
