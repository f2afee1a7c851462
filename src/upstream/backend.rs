//! What is known about one backend. It outlives table swaps.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::ticks;

/// Failures in a row that eject a backend which does accept connections.
const STRIKES: u32 = 3;
const FIRST_EJECTION: Duration = Duration::from_secs(1);
const LONGEST_EJECTION: Duration = Duration::from_secs(30);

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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Healthy,
    /// ECS or Cloud Map says so.
    ListedUnhealthy,
    /// Requests to it have failed.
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
    /// Never reused, so a kept connection cannot reach the next task at the same address.
    pub id: u64,
    pub address: SocketAddr,
    /// The name to verify, if it is spoken to over TLS.
    pub server_name: String,
    pub born: Instant,
    pub(super) in_flight: AtomicU32,
    listed_healthy: AtomicBool,
    check: AtomicU8,
    strikes: AtomicU32,
    ejections: AtomicU32,
    ejected_until: AtomicU64,
    retired: AtomicBool,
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
            listed_healthy: true.into(),
            check: (if checked { State::Unchecked } else { State::Healthy } as u8).into(),
            strikes: 0.into(),
            ejections: 0.into(),
            ejected_until: 0.into(),
            retired: false.into(),
        }
    }

    pub fn state(&self, now: Instant) -> State {
        match self.checked() {
            // Once its time is up, an ejected backend gets one request at a time until one succeeds.
            State::Healthy if self.ejections.load(Relaxed) > 0 && (self.is_out(now) || self.in_flight() > 0) => {
                State::Ejected
            }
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

    /// It sent a response, whatever the status. Says whether that ended an ejection.
    pub fn answered(&self) -> bool {
        // Read first, so that the usual case writes no shared cache line.
        if self.strikes.load(Relaxed) == 0 {
            return false;
        }
        self.strikes.store(0, Relaxed);
        self.ejections.swap(0, Relaxed) > 0
    }

    /// Counts a failure. Says whether it ejected a backend that was in service.
    pub fn failed(&self, unreachable: bool, now: Instant) -> bool {
        let strikes = self.strikes.fetch_add(1, Relaxed).saturating_add(1);
        let earlier = self.ejections.load(Relaxed);
        if (earlier > 0 && self.is_out(now)) || (earlier == 0 && !unreachable && strikes < STRIKES) {
            return false;
        }
        self.ejected_until.store(ticks(now + (FIRST_EJECTION * (1 << earlier.min(8))).min(LONGEST_EJECTION)), Relaxed);
        self.ejections.fetch_add(1, Relaxed) == 0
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

    fn is_out(&self, now: Instant) -> bool {
        ticks(now) < self.ejected_until.load(Relaxed)
    }
}
