//! A request's wait in the queue at `max_requests`.

use std::time::{Duration, Instant};

use super::history::{Attempts, Next, Pause, Waiting};
use crate::http::Cause;
use crate::upstream::{Busy, Lease, Pool};

/// How often a queued request looks for a new backend, and whether its client is still there.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// The place at a backend that the queue has handed to this request.
pub fn claim(attempts: &Attempts, pool: &Pool, now: Instant) -> Option<Lease> {
    let Some(Waiting::InQueue { ticket, .. }) = &attempts.waiting else { return None };
    pool.claim(ticket, now)
}

/// Joins the queue, or stays in it.
pub fn wait(attempts: &mut Attempts, pool: &Pool, busy: Busy, now: Instant) -> Next {
    let Some(Waiting::InQueue { ticket, since }) = &attempts.waiting else {
        let Some(ticket) = pool.enqueue(busy) else { return Next::Fail(Cause::Overloaded) };
        // It looks once more at once, since a request may have ended just before it joined.
        ticket.wake.notify_one();
        let pause = Pause { length: LOOK_INTERVAL, wake: Some(ticket.wake.clone()) };
        attempts.waiting = Some(Waiting::InQueue { ticket, since: now });
        return Next::Wait(pause);
    };
    let left = (*since + pool.spec.queue.wait.0).saturating_duration_since(now);
    if left.is_zero() {
        attempts.waiting = None;
        return Next::Fail(Cause::Overloaded);
    }
    ticket.wait_for(busy);
    Next::Wait(Pause { length: left.min(LOOK_INTERVAL), wake: Some(ticket.wake.clone()) })
}
