//! A pool's recent samples.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::clock::ticks;
use super::sample::{Progress, RequestKeys, Sample};

const OLDEST: Duration = Duration::from_secs(60);

/// No request waits for its lock: one that finds it taken is not sampled.
#[derive(Default)]
pub struct Samples {
    window: Mutex<Window>,
    /// In [`ticks`].
    next_review: AtomicU64,
}

#[derive(Default)]
pub struct Window {
    /// Oldest first.
    pub observations: VecDeque<Observation>,
    /// How many observations have left at the front.
    expired: usize,
    /// Those that may still change, each with its index counted from the first that there ever was.
    open: Vec<(usize, Arc<Sample>)>,
    pub last_full_review: Option<Instant>,
}

#[derive(Clone, Copy)]
pub struct Observation {
    pub backend_id: u64,
    pub began: Instant,
    pub keys: RequestKeys,
    pub progress: Progress,
}

impl Samples {
    pub fn add(&self, backend_id: u64, keys: RequestKeys, now: Instant) -> Option<Arc<Sample>> {
        let mut window = self.window.try_lock()?;
        let sample = Arc::new(Sample::new(now));
        let index = window.expired + window.observations.len();
        window.open.push((index, sample.clone()));
        window.observations.push_back(Observation { backend_id, began: now, keys, progress: Progress::Waiting });
        Some(sample)
    }

    /// Gives the window to one caller in each `interval`.
    pub fn take_for_review(&self, interval: Duration, now: Instant) -> Option<MutexGuard<'_, Window>> {
        if ticks(now) < self.next_review.load(Relaxed) {
            return None;
        }
        let window = self.window.try_lock()?;
        self.next_review.store(ticks(now + interval), Relaxed);
        Some(window)
    }
}

impl Window {
    /// Drops what is too old or past `capacity`, and brings the rest up to date. Says whether a new failure is among it.
    pub fn refresh(&mut self, capacity: usize, now: Instant) -> bool {
        while self.observations.len() > capacity || self.observations.front().is_some_and(|it| it.began + OLDEST < now)
        {
            self.observations.pop_front();
            self.expired += 1;
        }
        let mut has_new_failure = false;
        self.open.retain(|(index, sample)| {
            let Some(index) = index.checked_sub(self.expired) else { return false };
            let progress = sample.progress();
            self.observations[index].progress = progress;
            has_new_failure |= progress == Progress::Failed;
            !progress.is_final()
        });
        has_new_failure
    }

    /// Forgets what some backends did, so that they are neither judged by it again nor serve as peers.
    pub fn forget(&mut self, is_forgotten: impl Fn(u64) -> bool) {
        self.open.retain(|(index, _)| !is_forgotten(self.observations[index - self.expired].backend_id));
        for observation in self.observations.iter_mut().filter(|it| is_forgotten(it.backend_id)) {
            observation.progress = Progress::Void;
        }
    }
}
