//! What the reconcilers of task records and of link records share.
//!
//! A TXT record of the same name marks an A record as berthgate's. Every replica keeps the same records. A
//! change applies whole or not at all, so the one that loses a race just reads again.

use std::collections::HashMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use crate::aws::RecordSet;
use crate::telemetry::problems;

/// How often a reconciler looks whether a pass is due.
pub const TICK: Duration = Duration::from_millis(250);
/// How often a zone is read when nothing changes.
pub const RECONCILE: Duration = Duration::from_secs(300);

/// The value of the TXT record.
pub struct OwnerMark(pub String);

impl OwnerMark {
    pub fn new(owner: impl Display) -> Self {
        Self(format!("\"berthgate=1 {owner}\""))
    }

    /// Of the sets at one name, those that berthgate made; `None` if they lack this mark.
    pub fn own(&self, sets: &[RecordSet]) -> Option<Vec<RecordSet>> {
        let marked = sets.iter().any(|set| set.kind == "TXT" && set.values == [self.0.as_str()]);
        marked.then(|| sets.iter().filter(|set| set.kind == "A" || set.kind == "TXT").cloned().collect())
    }
}

pub fn taken(name: &str) -> String {
    format!("{name} has a record that is not berthgate's, and is left alone")
}

/// Since when each marked name has been wanted by nothing that this replica knows of.
#[derive(Default)]
pub struct Orphans(HashMap<String, Instant>);

impl Orphans {
    /// Takes over a name from the `earlier` pass, and says for how long it has been an orphan.
    pub fn note(&mut self, name: String, earlier: &Self) -> Duration {
        let since = earlier.0.get(&name).copied().unwrap_or_else(Instant::now);
        self.0.insert(name, since);
        since.elapsed()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// When the next pass is made.
#[derive(Default)]
pub struct Schedule {
    due: Option<Instant>,
    failures: u32,
}

impl Schedule {
    /// A change in what is wanted does not cut short the pause after a failure.
    pub fn is_due(&self, changed: bool) -> bool {
        self.due.is_none_or(|due| Instant::now() >= due) || (changed && self.failures == 0)
    }

    /// A pass that gets through gives the time until the next.
    pub fn passed(&mut self, subject: &str, outcome: Result<Duration, impl Display>) {
        self.failures = if outcome.is_ok() { 0 } else { self.failures + 1 };
        // A lost race is no problem, unless it goes on.
        if self.failures != 1 {
            problems::outcome(subject, &outcome);
        }
        let pause = || Duration::from_millis(500 << self.failures.min(7)).mul_f64(0.5 + fastrand::f64());
        self.due = Some(Instant::now() + outcome.unwrap_or_else(|_| pause()));
    }
}
