//! What the connections on one worker thread share.

use std::cell::Cell;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::filters::{Phase, SharedState};
use crate::upstream::{http1_pool, http2_pool};

pub struct Worker {
    pub shared: &'static SharedState,
    pub phase: Cell<Phase>,
    /// Wakes the connections that wait for a request, when their time limit may have changed.
    pub wake_idle: Notify,
    warned: Cell<Option<Instant>>,
}

impl Worker {
    pub fn new(shared: &'static SharedState) -> Self {
        Self { shared, phase: Cell::new(Phase::Serving), wake_idle: Notify::new(), warned: Cell::new(None) }
    }

    /// Follows the drain, and closes connections to backends that are no longer needed. It never ends.
    pub async fn keep_house(&self) {
        let mut phases = self.shared.phases();
        loop {
            _ = tokio::time::timeout(Duration::from_secs(1), phases.changed()).await;
            let phase = *phases.borrow_and_update();
            if self.phase.replace(phase) != phase || self.shared.is_crowded() {
                self.wake_idle.notify_waiters();
            }
            http1_pool::sweep();
            http2_pool::sweep();
        }
    }

    pub fn note_missing_proxy_header(&self, peer: IpAddr) {
        self.warn(format_args!(
            "{peer} sent no valid PROXY header; switch it on at the NLB, or set `proxy_protocol: false`"
        ));
    }

    /// At most one a minute, since clients can cause these at any rate.
    pub fn warn(&self, message: std::fmt::Arguments<'_>) {
        if self.warned.get().is_none_or(|time| time.elapsed() > Duration::from_secs(60)) {
            self.warned.set(Some(Instant::now()));
            tracing::warn!("{message}");
        }
    }
}
