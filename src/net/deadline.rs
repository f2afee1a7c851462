//! The one timer of a connection or a stream.

use std::pin::Pin;
use std::task::Context;
use std::time::{Duration, Instant};

use tokio::time::Sleep;

/// A later deadline leaves the runtime's timer as it is. That is moved only when it rings too early, which on a
/// busy connection is once a minute rather than once a request.
#[derive(Default)]
pub struct Deadline {
    sleep: Option<Pin<Box<Sleep>>>,
    /// The last count of progress that was seen, and when it was first seen.
    last_progress: Option<(u64, Instant)>,
}

impl Deadline {
    /// Whether `deadline` has passed. If not, the task is woken when it does.
    pub fn is_past(&mut self, cx: &mut Context<'_>, deadline: Instant) -> bool {
        let deadline = deadline.into();
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline)));
        if deadline < sleep.deadline() {
            sleep.as_mut().reset(deadline);
        }
        while sleep.as_mut().poll(cx).is_ready() {
            if sleep.deadline() >= deadline {
                return true;
            }
            sleep.as_mut().reset(deadline);
        }
        false
    }

    /// Begins to measure silence anew.
    pub fn restart(&mut self) {
        self.last_progress = None;
    }

    /// Whether `progress`, a count of reads and writes, has stood still for `limit`.
    pub fn is_stalled(&mut self, cx: &mut Context<'_>, progress: u64, limit: Duration) -> bool {
        let since = match self.last_progress {
            Some((count, since)) if count == progress => since,
            _ => Instant::now(),
        };
        self.last_progress = Some((progress, since));
        self.is_past(cx, since + limit)
    }
}
