//! Takes a backend out of service when requests to it fail, and lets it back in.

use std::time::{Duration, Instant};

/// Failures in a row that eject a backend which does accept connections.
const STRIKES: u32 = 3;
const FIRST_EJECTION: Duration = Duration::from_secs(1);
const LONGEST_EJECTION: Duration = Duration::from_secs(30);

/// `ejections` counts those since the backend last answered. Each lasts twice as long as the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Breaker {
    InService {
        strikes: u32,
    },
    Ejected {
        until: Instant,
        ejections: u32,
    },
    /// Its ejection is over, and it gets one request at a time.
    OnProbation {
        ejections: u32,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Answered,
    /// It took a connection, and then failed the request.
    Failed,
    Unreachable,
}

impl Breaker {
    pub const SPOTLESS: Self = Self::InService { strikes: 0 };

    pub fn is_in_service(self) -> bool {
        matches!(self, Self::InService { .. })
    }

    /// The state that time alone leads to.
    pub fn at(self, now: Instant) -> Self {
        match self {
            Self::Ejected { until, ejections } if now >= until => Self::OnProbation { ejections },
            state => state,
        }
    }

    pub fn after(self, event: Event, now: Instant) -> Self {
        match (self.at(now), event) {
            (_, Event::Answered) => Self::SPOTLESS,
            (Self::InService { strikes }, Event::Failed) if strikes + 1 < STRIKES => {
                Self::InService { strikes: strikes + 1 }
            }
            (Self::InService { .. }, _) => Self::eject(0, now),
            (Self::OnProbation { ejections }, _) => Self::eject(ejections, now),
            // Requests that were under way when it was ejected say nothing new.
            (ejected @ Self::Ejected { .. }, _) => ejected,
        }
    }

    fn eject(earlier: u32, now: Instant) -> Self {
        let length = (FIRST_EJECTION * (1 << earlier.min(8))).min(LONGEST_EJECTION);
        Self::Ejected { until: now + length, ejections: earlier.saturating_add(1) }
    }
}
