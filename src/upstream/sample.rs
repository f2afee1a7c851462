//! One attempt that is watched, for outlier detection or as a trial.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The attempt writes it, and whoever judges its backend reads it. So an attempt that hangs is seen while it hangs.
#[derive(Debug)]
pub struct Sample {
    pub began: Instant,
    progress: Mutex<Progress>,
}

/// `latency` is the time from the attempt's start to the response's head.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Waiting,
    /// The head was no error, and the body is on its way.
    Streaming {
        latency: Duration,
    },
    Served {
        latency: Duration,
    },
    /// A 5xx, a gRPC server's error, a broken response or a timeout.
    Failed,
    /// The client went away before the head.
    Abandoned {
        after: Duration,
    },
    /// It says nothing about how the backend serves.
    Void,
}

/// Hashes of who asked for what. They tell errors that follow a request from errors that follow a backend.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RequestKeys {
    /// The method and the path.
    pub path: u32,
    /// The same with the query.
    pub target: u32,
    pub client: u32,
}

impl Sample {
    pub fn new(began: Instant) -> Self {
        Self { began, progress: Mutex::new(Progress::Waiting) }
    }

    pub fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    /// The first final state stays.
    pub fn advance(&self, next: Progress) {
        let mut progress = self.progress.lock();
        if !progress.is_final() {
            *progress = next;
        }
    }

    /// The attempt is over, and the backend has done nothing wrong that was not recorded yet.
    pub fn end(&self, now: Instant) {
        match self.progress() {
            Progress::Streaming { latency } => self.advance(Progress::Served { latency }),
            _ => self.advance(Progress::Abandoned { after: now.saturating_duration_since(self.began) }),
        }
    }
}

impl Progress {
    pub fn is_final(self) -> bool {
        !matches!(self, Self::Waiting | Self::Streaming { .. })
    }

    pub fn latency(self) -> Option<Duration> {
        match self {
            Self::Streaming { latency } | Self::Served { latency } => Some(latency),
            _ => None,
        }
    }

    /// `None` if that is not known. A client that gave up after `hang` or more has met a hang.
    pub fn is_error(self, hang: Duration) -> Option<bool> {
        match self {
            Self::Streaming { .. } | Self::Served { .. } => Some(false),
            Self::Failed => Some(true),
            Self::Abandoned { after } if after >= hang => Some(true),
            Self::Abandoned { .. } | Self::Waiting | Self::Void => None,
        }
    }

    /// Whether an attempt that began `age` ago has taken longer than `limit`. `None` if that is not known.
    pub fn is_slow(self, age: Duration, limit: Duration) -> Option<bool> {
        match self {
            Self::Streaming { latency } | Self::Served { latency } => Some(latency > limit),
            Self::Waiting if age > limit => Some(true),
            Self::Abandoned { after } if after > limit => Some(true),
            Self::Abandoned { .. } | Self::Waiting | Self::Failed | Self::Void => None,
        }
    }
}
