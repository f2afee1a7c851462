//! The handle on a running stand-in, and the faults that can be injected through it.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::faults::{self, Fault, Rule};
use super::journal::{Call, Journal};
use super::model;

/// A running stand-in. Dropping it closes the port and ends its tasks.
///
/// Calls are named as in IAM, such as `ecs:ListTasks`. The methods that change it panic when they
/// are given a name that was never added, since that is a mistake in the calling code.
pub struct Aws {
    pub(super) address: SocketAddr,
    pub(super) shared: Arc<Shared>,
    pub(super) server: JoinHandle<()>,
    pub(super) scheduler: JoinHandle<()>,
}

#[derive(Default)]
pub(super) struct Shared {
    pub(super) account: Mutex<model::Account>,
    pub(super) gate: Mutex<faults::Gate>,
    pub(super) journal: Mutex<Option<Journal>>,
}

impl Drop for Aws {
    fn drop(&mut self) {
        self.heal();
        self.server.abort();
        self.scheduler.abort();
    }
}

impl Aws {
    /// Fails the calls whose name starts with `calls`: `ecs:ListTasks`, `ecs:`, or `""` for all.
    pub fn fail(&self, calls: &str, fault: Fault) {
        self.fail_mentioning(calls, "", fault);
    }

    /// Fails only those whose request holds `text`, such as the batch with one task's id.
    pub fn fail_mentioning(&self, calls: &str, text: &str, fault: Fault) {
        self.shared.gate.lock().rules.push(Rule { calls: calls.to_owned(), text: text.to_owned(), fault, once: false });
    }

    /// Fails only the next of those calls.
    pub fn fail_once(&self, calls: &str, text: &str, fault: Fault) {
        self.shared.gate.lock().rules.push(Rule { calls: calls.to_owned(), text: text.to_owned(), fault, once: true });
    }

    /// Ends every fault.
    pub fn heal(&self) {
        self.shared.gate.lock().rules.clear();
    }

    /// Ends only the faults that were injected for `calls`.
    pub fn heal_calls(&self, calls: &str) {
        self.shared.gate.lock().rules.retain(|rule| rule.calls != calls);
    }

    /// How many calls have come whose name starts with `calls`, failed ones included.
    pub fn calls(&self, calls: &str) -> u64 {
        self.shared.gate.lock().counts.iter().filter(|(name, _)| name.starts_with(calls)).map(|(_, count)| count).sum()
    }

    /// How often a cluster's running tasks, or a Cloud Map service's instances, have been listed.
    pub fn polls(&self, name: &str) -> u64 {
        self.shared.account.lock().polls.get(name).copied().unwrap_or(0)
    }

    /// Starts to record calls. They pile up until they are taken.
    pub fn record_calls(&self) {
        *self.shared.journal.lock() = Some(Journal::begin());
    }

    /// The calls that were answered since this was last asked.
    pub fn take_calls(&self) -> Vec<Call> {
        self.shared.journal.lock().as_mut().map(Journal::take).unwrap_or_default()
    }

    /// The first calls that broke one of AWS's rules or rate limits, with the reason.
    pub fn misuses(&self) -> Vec<String> {
        self.shared.gate.lock().misuses.clone()
    }
}
