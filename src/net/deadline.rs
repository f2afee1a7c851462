//! Deadlines that cost a busy connection next to nothing.

use std::pin::Pin;
use std::task::Context;
use std::time::{Duration, Instant};

use tokio::time::Sleep;

/// A client that has closed its side may have gone, or may still read. It gets this much silence.
pub const HALF_CLOSED: Duration = Duration::from_secs(1);

/// One timer for a connection's life. A later deadline leaves it as it is: it is moved only when it
/// rings too early, which is once a minute rather than once a request.
pub struct Deadline {
    sleep: Pin<Box<Sleep>>,
    moves: u64,
    moved: Instant,
}

impl Deadline {
    pub fn new() -> Self {
        Self { sleep: Box::pin(tokio::time::sleep(Duration::from_secs(3600))), moves: 0, moved: Instant::now() }
    }

    /// Whether `deadline` has passed. If not, the task is woken when it does.
    pub fn is_past(&mut self, cx: &mut Context<'_>, deadline: Instant) -> bool {
        let deadline = deadline.into();
        if deadline < self.sleep.deadline() {
            self.sleep.as_mut().reset(deadline);
        }
        while self.sleep.as_mut().poll(cx).is_ready() {
            if self.sleep.deadline() >= deadline {
                return true;
            }
            self.sleep.as_mut().reset(deadline);
        }
        false
    }

    /// Begins to measure silence anew.
    pub fn restart(&mut self) {
        self.moves = u64::MAX;
    }

    /// Whether the count of `moves` has stood still for `limit`.
    pub fn is_stalled(&mut self, cx: &mut Context<'_>, moves: u64, limit: Duration) -> bool {
        if moves != self.moves {
            (self.moves, self.moved) = (moves, Instant::now());
        }
        self.is_past(cx, self.moved + limit)
    }
}
