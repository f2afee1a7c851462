//! What is known about one backend. It outlives table swaps.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::breaker::{Breaker, Event};
use super::outcome::{Delivery, Failure};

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
    /// Never reused, so a keep-alive connection cannot reach the next task at the same address.
    pub id: u64,
    pub address: SocketAddr,
    /// The name to verify, if it is spoken to over TLS.
    pub server_name: String,
    pub born: Instant,
    pub(super) in_flight: AtomicU32,
    listed_healthy: AtomicBool,
    /// The [`State`] that `health_check` has found.
    check: AtomicU8,
    breaker: Mutex<Breaker>,
    /// The breaker is in its first state, so that the usual request takes no lock and writes no shared memory.
    spotless: AtomicBool,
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
            breaker: Mutex::new(Breaker::SPOTLESS),
            spotless: true.into(),
            retired: false.into(),
        }
    }

    pub fn state(&self, now: Instant) -> State {
        match self.checked() {
            State::Healthy if self.is_ejected(now) => State::Ejected,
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
        !self.spotless.load(Relaxed) && self.record(Event::Answered, Instant::now())
    }

    /// Counts a failure that was this backend's fault. Says whether that ejected it from service.
    pub fn failed(&self, failure: &Failure, now: Instant) -> bool {
        self.record(if failure.delivery == Delivery::NotConnected { Event::Unreachable } else { Event::Failed }, now)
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

    /// Says whether it has left or entered service.
    fn record(&self, event: Event, now: Instant) -> bool {
        let mut breaker = self.breaker.lock();
        let before = *breaker;
        *breaker = before.after(event, now);
        self.spotless.store(*breaker == Breaker::SPOTLESS, Relaxed);
        before.is_in_service() != breaker.is_in_service()
    }

    fn is_ejected(&self, now: Instant) -> bool {
        if self.spotless.load(Relaxed) {
            return false;
        }
        match self.breaker.lock().at(now) {
            Breaker::InService { .. } => false,
            Breaker::Ejected { .. } => true,
            Breaker::OnProbation { .. } => self.in_flight() > 0,
        }
    }
}
