//! The requests that wait while backends have `max_requests`.
//!
//! A request that ends hands its place at the backend straight to the first waiting request that can use it. The place
//! is never free in between, so no newcomer can overtake.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::backend::{Backend, State};

/// The backends that a request would take, all of which have `limit` requests.
#[derive(Debug, Clone, PartialEq)]
pub struct Busy {
    pub(super) backend_ids: Vec<u64>,
    /// The worst state that it accepts.
    pub(super) state: State,
    pub(super) limit: u32,
}

#[derive(Default)]
pub struct Queue(Mutex<Line>);

#[derive(Default)]
struct Line {
    /// Sorted by number.
    waiters: VecDeque<Waiter>,
    next_number: u64,
}

struct Waiter {
    number: u64,
    busy: Busy,
    granted: Option<Arc<Backend>>,
    wake: Arc<Notify>,
}

/// One request's place in the queue.
pub struct Ticket {
    queue: Arc<Queue>,
    number: u64,
    /// Notified when a backend is granted.
    pub wake: Arc<Notify>,
}

impl Queue {
    /// `None` if `length` requests are waiting.
    pub fn join(self: &Arc<Self>, busy: Busy, length: u32) -> Option<Ticket> {
        let mut line = self.0.lock();
        if line.waiters.len() >= length as usize {
            return None;
        }
        let number = line.next_number;
        line.next_number += 1;
        let wake = Arc::new(Notify::new());
        line.waiters.push_back(Waiter { number, busy, granted: None, wake: wake.clone() });
        Some(Ticket { queue: self.clone(), number, wake })
    }

    /// A request at this backend has ended.
    pub fn release(&self, backend: &Arc<Backend>) {
        let mut line = self.0.lock();
        let can_use = |waiter: &&mut Waiter| {
            waiter.granted.is_none()
                && backend.in_flight() <= waiter.busy.limit
                && waiter.busy.backend_ids.contains(&backend.id)
        };
        match line.waiters.iter_mut().find(can_use) {
            Some(waiter) => {
                waiter.granted = Some(backend.clone());
                waiter.wake.notify_one();
            }
            None => _ = backend.in_flight.fetch_sub(1, Relaxed),
        }
    }
}

impl Line {
    fn position(&self, number: u64) -> Option<usize> {
        self.waiters.binary_search_by_key(&number, |waiter| waiter.number).ok()
    }
}

impl Ticket {
    /// Keeps the place, and waits for other backends from now on.
    pub fn wait_for(&self, busy: Busy) {
        self.with_waiter(|waiter| waiter.busy = busy);
    }

    /// The backend at which a place is held for it, and the state that it expects. The caller must use or release it.
    pub(super) fn take_grant(&self) -> Option<(Arc<Backend>, State)> {
        self.with_waiter(|waiter| {
            let backend = waiter.granted.take()?;
            waiter.busy.backend_ids.clear();
            Some((backend, waiter.busy.state))
        })?
    }

    pub(super) fn queue(&self) -> &Arc<Queue> {
        &self.queue
    }

    fn with_waiter<T>(&self, change: impl FnOnce(&mut Waiter) -> T) -> Option<T> {
        let mut line = self.queue.0.lock();
        let at = line.position(self.number)?;
        Some(change(&mut line.waiters[at]))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let waiter = {
            let mut line = self.queue.0.lock();
            line.position(self.number).and_then(|at| line.waiters.remove(at))
        };
        if let Some(unused) = waiter.and_then(|waiter| waiter.granted) {
            self.queue.release(&unused);
        }
    }
}
