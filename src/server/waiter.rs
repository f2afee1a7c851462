//! Waits for a connection's first bytes and for each HTTP/1 head, within the limit that holds at the moment.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use tokio::sync::futures::Notified;

use super::limits::{CLOSING_TIME, CROWDED_TIME, HEAD_TIME, IDLE_TIME};
use super::preamble::Sniffed;
use super::worker::Worker;
use crate::filters::Phase;
use crate::net::buffer::{CAPACITY, FIRST_READ};
use crate::net::{BufferedConn, Deadline};

pub struct Waiter {
    pub worker: &'static Worker,
    pub deadline: Deadline,
    woken: Pin<Box<Notified<'static>>>,
    /// When the wait or, after that, the head began.
    pub since: Instant,
    /// No request has been served yet.
    pub is_first: bool,
}

impl Waiter {
    pub fn new(worker: &'static Worker) -> Self {
        let woken = Box::pin(worker.wake_idle.notified());
        Self { worker, deadline: Deadline::default(), woken, since: Instant::now(), is_first: true }
    }

    /// Reads until `look` is sure, or no more comes.
    pub async fn sniff(&mut self, conn: &mut BufferedConn, mut look: impl FnMut(&[u8]) -> Sniffed) -> Sniffed {
        loop {
            let sniffed = look(conn.input.bytes());
            if sniffed != Sniffed::Incomplete || conn.input.is_full() || self.read_more(conn).await == 0 {
                return sniffed;
            }
        }
    }

    /// Waits for a request's first bytes.
    pub async fn has_request(&mut self, conn: &mut BufferedConn) -> bool {
        if conn.input.is_empty() && self.read_more(conn).await > 0 && !self.is_first {
            self.since = Instant::now();
        }
        !conn.input.is_empty()
    }

    /// Gives the count of new bytes. 0 means that the client has gone or its time is up.
    pub fn read_more(&mut self, conn: &mut BufferedConn) -> impl Future<Output = usize> {
        poll_fn(|cx| self.poll_more(cx, conn))
    }

    fn poll_more(&mut self, cx: &mut Context<'_>, conn: &mut BufferedConn) -> Poll<usize> {
        let is_idle = conn.input.is_empty();
        if let Poll::Ready(outcome) = conn.poll_fill(cx, if is_idle { FIRST_READ } else { CAPACITY }) {
            conn.ended |= outcome.is_err();
            return Poll::Ready(outcome.unwrap_or(0));
        }
        while self.woken.as_mut().poll(cx).is_ready() {
            self.woken.set(self.worker.wake_idle.notified());
        }
        let limit = if is_idle && self.worker.phase.get() == Phase::Closing {
            CLOSING_TIME
        } else if self.worker.shared.is_crowded() {
            CROWDED_TIME
        } else if is_idle && !self.is_first {
            IDLE_TIME
        } else {
            HEAD_TIME
        };
        if self.deadline.is_past(cx, self.since + limit) { Poll::Ready(0) } else { Poll::Pending }
    }
}
