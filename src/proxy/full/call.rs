//! One request inside Pingora, as its hooks and its watchdog share it.
//!
//! Pingora has one read timeout for a backend, and none for an HTTP/2 client. So the time limits are
//! kept by a watchdog around its future, by the same rules as in the express lane.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::filters::{Cause, Delivery, Exchange, Failure};

/// Lets Pingora's own write timeout go first, which tells a backend that does not read from a client that
/// does not send.
const BEHIND_PINGORA: Duration = Duration::from_millis(50);

pub type Shared = Arc<Mutex<Call>>;

tokio::task_local! {
    /// How a call reaches the hooks, which Pingora makes without arguments.
    pub static CURRENT: Shared;
}

pub struct Call {
    pub exchange: Exchange,
    pub client: Version,
    pub keep_alive: bool,
    /// Header lines for the backend that Pingora was not shown.
    pub fields: Bytes,
    /// The client has more of its body to send.
    pub uploading: bool,
    /// Of the body, in this try.
    pub uploaded: u64,
    /// The request may be slow to end by its nature: a long upload, or a subscription to events.
    pub open_ended: bool,
    pub attempt: Option<Attempt>,
    /// All of the response has been handed to Pingora's writer.
    pub ended: bool,
    pub moves: u64,
    /// Why the request has failed for good.
    pub failure: Option<Cause>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Http10,
    Http11,
    Http2,
}

/// A try that has a connection.
pub struct Attempt {
    pub reused: bool,
    /// An HTTP/1 backend's socket, until the response's head, where one of the next two needs it.
    pub socket: Option<OwnedFd>,
    /// What the backend had acknowledged before this request.
    pub acknowledged: Option<u64>,
}

impl Call {
    pub fn share(exchange: Exchange, client: Version, keep_alive: bool, uploading: bool, open_ended: bool) -> Shared {
        let (fields, uploaded, attempt, ended, moves, failure) = Default::default();
        let call = Self {
            exchange,
            client,
            keep_alive,
            fields,
            uploading,
            uploaded,
            open_ended,
            attempt,
            ended,
            moves,
            failure,
        };
        Arc::new(Mutex::new(call))
    }

    /// How long nothing may move now, and whose fault that would be. Connecting has its own limit.
    pub fn limit(&self) -> Option<(Duration, Cause)> {
        let limits = self.exchange.limits();
        self.attempt.as_ref().map(|_| match () {
            () if self.uploading => (limits.idle + BEHIND_PINGORA, Cause::SlowClient),
            () if self.exchange.has_responded() => (limits.idle, Cause::ResponseTimeout),
            () => (limits.response, Cause::ResponseTimeout),
        })
    }

    /// Ends the request because the watchdog says so.
    pub fn give_up(&mut self, cause: Cause) {
        if self.failure.is_none() && cause == Cause::ResponseTimeout {
            self.exchange.failed(Failure { cause, delivery: Delivery::Unknown, reused: false, repeatable: false });
        }
        self.failure.get_or_insert(cause);
    }
}
