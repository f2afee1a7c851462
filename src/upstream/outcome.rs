//! What became of one attempt to have a backend serve a request.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use crate::http::{Cause, Fault};

#[derive(Debug, Clone, Copy)]
pub struct Outcome {
    pub backend: SocketAddr,
    /// The status of the final response, and the time from the attempt's start to its head.
    pub head: Option<(u16, Duration)>,
    /// Its `grpc-status` blames the server.
    pub is_grpc_error: bool,
    /// `None` if the whole response reached the client.
    pub failure: Option<Failure>,
}

#[derive(Debug, Clone, Copy)]
pub struct Failure {
    pub cause: Cause,
    pub fault: Fault,
    pub delivery: Delivery,
    /// The backend ended a connection that had served an earlier request, so it may just have found that idle.
    pub stale_connection: bool,
}

/// How far a request got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// There was no connection.
    NotConnected,
    /// The backend provably read none of it.
    Unread,
    /// The backend may have acted on it.
    Unknown,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.head {
            Some((status, after)) => write!(f, "{} answered {status} after {after:.1?}", self.backend)?,
            None => write!(f, "{} did not answer", self.backend)?,
        }
        let Some(failure) = self.failure else { return Ok(()) };
        let whose = match failure.fault {
            Fault::Client => "the client's",
            Fault::Backend => "the backend's",
            Fault::Proxy => "berthgate's",
        };
        write!(f, "; {} ({whose} fault)", failure.cause.text())
    }
}

impl Failure {
    pub fn new(cause: Cause, delivery: Delivery) -> Self {
        Self { cause, fault: cause.fault(), delivery, stale_connection: false }
    }

    /// Whether the backend ended the attempt, whoever drove it to that.
    pub fn is_broken_off_by_backend(&self) -> bool {
        self.cause.fault() == Fault::Backend && self.fault != Fault::Proxy
    }

    /// Whether it says that something is wrong with the backend.
    pub fn counts_against_backend(&self) -> bool {
        self.fault == Fault::Backend && !self.stale_connection
    }
}
