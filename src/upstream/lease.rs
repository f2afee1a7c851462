//! One request in flight at a backend.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::backend::Backend;
use super::queue::Queue;
use super::sample::Sample;

pub struct Lease {
    pub backend: Arc<Backend>,
    /// The backend's position in the pool that gave the lease.
    pub(super) at: usize,
    /// Set under `max_requests`.
    pub(super) queue: Option<Arc<Queue>>,
    /// Set if the attempt is watched.
    pub(super) sample: Option<Arc<Sample>>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(sample) = &self.sample
            && !sample.progress().is_final()
        {
            sample.end(Instant::now());
        }
        match &self.queue {
            Some(queue) => queue.release(&self.backend),
            None => _ = self.backend.in_flight.fetch_sub(1, Relaxed),
        }
    }
}
