//! What the control thread and the workers share.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, watch};

use crate::certs::CertStore;
use crate::discovery::TaskLookups;
use crate::router::Table;
use crate::telemetry::Series;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Serving,
    /// Since SIGTERM: still accepting, but asking clients to close.
    Draining,
    /// Since `drain.delay` ended: only finishing what is in flight.
    Closing,
}

pub struct SharedState {
    pub table: ArcSwap<Table>,
    pub certificates: CertStore,
    pub task_lookups: TaskLookups,
    pub started: Instant,
    pub ready: AtomicBool,
    /// Client connections, and the count past which new ones get 503.
    pub connections: AtomicUsize,
    pub max_connections: AtomicUsize,
    /// The port of each listener, once they are bound.
    pub listener_ports: OnceLock<Vec<u16>>,
    /// Listening sockets that are still open.
    pub acceptors: AtomicUsize,
    /// Requests that reached no route.
    pub unrouted: Series,
    /// Notified when a pool asks for its names to be resolved again.
    pub re_resolve_requested: Notify,
    /// Notified when a request finds no task of an upstream that runs on demand.
    pub scale_up_requested: Notify,
    phase: watch::Sender<Phase>,
    draining: AtomicBool,
}

impl Default for SharedState {
    fn default() -> Self {
        Self {
            table: ArcSwap::default(),
            certificates: CertStore::default(),
            task_lookups: TaskLookups::default(),
            started: Instant::now(),
            ready: false.into(),
            connections: 0.into(),
            max_connections: usize::MAX.into(),
            listener_ports: OnceLock::new(),
            acceptors: 0.into(),
            unrouted: Series::new("", ""),
            re_resolve_requested: Notify::new(),
            scale_up_requested: Notify::new(),
            phase: watch::Sender::new(Phase::Serving),
            draining: false.into(),
        }
    }
}

impl SharedState {
    pub fn is_ready(&self) -> bool {
        self.ready.load(Relaxed)
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub fn listener_port(&self, position: usize) -> u16 {
        self.listener_ports.get().and_then(|ports| ports.get(position)).copied().unwrap_or_default()
    }

    /// Whether the next connection would be one too many.
    pub fn is_crowded(&self) -> bool {
        self.connections.load(Relaxed) >= self.max_connections.load(Relaxed)
    }

    pub fn enter(&self, phase: Phase) {
        self.draining.store(phase != Phase::Serving, Relaxed);
        self.phase.send_replace(phase);
    }

    pub fn phases(&self) -> watch::Receiver<Phase> {
        self.phase.subscribe()
    }
}
