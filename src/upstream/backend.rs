//! What is known about one backend. It outlives table swaps.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::breaker::{Admission, Breaker};
use super::idle_time::TrustedIdleTime;

/// How many of a backend's attempts are sampled between two reviews of its pool, at most.
pub(super) const SAMPLE_QUOTA: u32 = 8;

/// A backend as discovery or the file gives it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: SocketAddr,
    /// The DNS name that led here.
    pub name: Option<String>,
    pub task: Option<String>,
    pub zone: Option<String>,
    pub revision: Option<String>,
    pub healthy: bool,
}

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Healthy,
    /// ECS or Cloud Map says so.
    ListedUnhealthy,
    /// Requests to it have failed, or it is clearly worse than its peers.
    Ejected,
    /// It has not passed `health_check` yet.
    Unchecked,
    /// It fails `health_check`.
    Unhealthy,
}

impl State {
    pub const ALL: [Self; 5] = [Self::Healthy, Self::ListedUnhealthy, Self::Ejected, Self::Unchecked, Self::Unhealthy];

    pub fn as_str(self) -> &'static str {
        ["healthy", "listed_unhealthy", "ejected", "unchecked", "unhealthy"][self as usize]
    }
}

#[derive(Debug)]
pub struct Backend {
    /// Never reused, so a keep-alive connection cannot reach the next task at the same address.
    pub id: u64,
    pub address: SocketAddr,
    /// The name to verify, if it is spoken to over TLS.
    pub server_name: String,
    pub born: Instant,
    pub(super) in_flight: AtomicU32,
    pub(super) breaker: Breaker,
    pub(super) samples_left: AtomicU32,
    pub(super) trusted_idle_time: TrustedIdleTime,
    /// In sixteenths, and a quarter less after each full review. It is kept only where affinity can make the load uneven.
    recent_attempts: AtomicU32,
    listed_healthy: AtomicBool,
    /// The [`State`] that `health_check` has found.
    check: AtomicU8,
    last_attempt: AtomicU8,
    retired: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LastAttempt {
    /// It has not taken a connection yet.
    None,
    Served,
    Failed,
}

impl Backend {
    pub(super) fn new(address: SocketAddr, server_name: String, checked: bool) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            address,
            server_name,
            born: Instant::now(),
            in_flight: 0.into(),
            breaker: Breaker::default(),
            samples_left: SAMPLE_QUOTA.into(),
            trusted_idle_time: TrustedIdleTime::default(),
            recent_attempts: 0.into(),
            listed_healthy: true.into(),
            check: (if checked { State::Unchecked } else { State::Healthy } as u8).into(),
            last_attempt: (LastAttempt::None as u8).into(),
            retired: false.into(),
        }
    }

    /// It stays `Ejected` until it has passed its trials.
    pub fn state(&self, now: Instant) -> State {
        self.state_if(self.breaker.admission(now) == Admission::Open)
    }

    /// The state by which it is selected. One that is due for a trial competes as if it were back.
    pub(super) fn rank(&self, now: Instant) -> State {
        self.state_if(self.breaker.admission(now) != Admission::Closed)
    }

    fn state_if(&self, is_admitted: bool) -> State {
        match self.checked() {
            State::Healthy if !is_admitted => State::Ejected,
            State::Healthy if !self.listed_healthy.load(Relaxed) => State::ListedUnhealthy,
            state => state,
        }
    }

    pub fn in_flight(&self) -> u32 {
        self.in_flight.load(Relaxed)
    }

    /// It is in no table any more, so its idle connections can go.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub(super) fn last_attempt_is(&self, kind: LastAttempt) -> bool {
        self.last_attempt.load(Relaxed) == kind as u8
    }

    pub(super) fn set_last_attempt(&self, kind: LastAttempt) {
        if !self.last_attempt_is(kind) {
            self.last_attempt.store(kind as u8, Relaxed);
        }
    }

    pub(super) fn recent_attempts(&self) -> u32 {
        self.recent_attempts.load(Relaxed)
    }

    pub(super) fn count_attempt(&self) {
        self.recent_attempts.fetch_add(16, Relaxed);
    }

    pub(super) fn age_recent_attempts(&self) {
        self.recent_attempts.store(self.recent_attempts() / 4 * 3, Relaxed);
    }

    pub(super) fn checked(&self) -> State {
        State::ALL[usize::from(self.check.load(Relaxed))]
    }

    pub(super) fn set_checked(&self, state: State) {
        self.check.store(state as u8, Relaxed);
    }

    pub(super) fn set_listed(&self, healthy: bool) {
        self.listed_healthy.store(healthy, Relaxed);
    }
}
