//! Whether an upstream is in use, and whether its start has failed. Kept only for those that run on demand.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::backend::Backend;
use super::clock::ticks;

/// How long ECS may take to stop the tasks of a service that is put to sleep. One that is woken at once may keep them.
const SCALE_DOWN_TIME: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Usage {
    /// In milliseconds. 0 for an upstream that does not run on demand.
    start_timeout: AtomicU64,
    requests: AtomicU64,
    open: AtomicU32,
    ended: AtomicBool,
    scale_up: AtomicBool,
    /// When this replica last put it to sleep, in ticks.
    scaled_down: AtomicU64,
    start_failure: Mutex<Option<StartFailure>>,
}

/// Why no task is ready. Visitors are told this, so it holds none of AWS's words.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StartFailure {
    /// The call that would start it has failed. It is made again while requests come.
    NotWoken,
    /// A task has stopped before it was ready, and ECS starts another.
    TaskStopped,
    /// No task has become ready in the time that a start may take.
    Overdue,
    /// A task has stopped, and nothing replaces it.
    LaunchFailed,
}

/// One request or WebSocket that is under way.
pub struct Use(Arc<Usage>);

impl Usage {
    /// How long a request waits for a task, if the upstream runs on demand.
    pub fn start_timeout(&self) -> Option<Duration> {
        Some(self.start_timeout.load(Relaxed)).filter(|millis| *millis > 0).map(Duration::from_millis)
    }

    pub fn set_start_timeout(&self, start_timeout: Option<Duration>) {
        self.start_timeout.store(start_timeout.map_or(0, |time| (time.as_millis() as u64).max(1)), Relaxed);
    }

    pub fn start_failure(&self) -> Option<StartFailure> {
        *self.start_failure.lock()
    }

    pub fn set_start_failure(&self, failure: Option<StartFailure>) {
        *self.start_failure.lock() = failure;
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
    pub fn set_scaling_down(&self, scaling_down: bool) {
        self.scaled_down.store(if scaling_down { ticks(Instant::now()) } else { 0 }, Relaxed);
    }

    /// Whether a backend may be stopping though discovery still lists it, so that a request could be lost there.
    pub fn may_be_stopping(&self, backend: &Backend, now: Instant) -> bool {
        let scaled_down = self.scaled_down.load(Relaxed);
        let longest = SCALE_DOWN_TIME.min(self.start_timeout().unwrap_or_default() / 2);
        scaled_down > 0 && ticks(backend.born) <= scaled_down && ticks(now) < scaled_down + longest.as_nanos() as u64
    }

    /// Says that a request has found no task.
    pub fn request_scale_up(&self) {
        self.scale_up.store(true, Relaxed);
    }

    pub fn take_scale_up(&self) -> bool {
        self.scale_up.swap(false, Relaxed)
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        self.0.ended.store(true, Relaxed);
        self.0.open.fetch_sub(1, Relaxed);
    }
}
