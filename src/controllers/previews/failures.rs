//! Which previews have failed to start, for what their visitors are told.
//!
//! Discovery only sees a task vanish. Until `failure_watch` has learnt why from ECS, a preview that was starting is in
//! doubt, and its visitors go on waiting.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::launches::Preview;
use crate::upstream::StartFailure;

/// How long ECS may take to list a vanished task as stopped.
const LONGEST_DOUBT: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Failures {
    /// By id, the tasks of the last table.
    routed: BTreeMap<String, Seen>,
    /// By id, the tasks that have vanished for an unknown reason, and when.
    lost: BTreeMap<String, (Seen, Instant)>,
    failed: BTreeSet<String>,
    overdue: BTreeSet<String>,
    /// What the last table's upstreams are to be told.
    pub by_upstream: BTreeMap<String, StartFailure>,
}

struct Seen {
    name: String,
    /// Its preview did not answer yet.
    starting: bool,
}

impl Failures {
    /// Takes note of the previews for which a table is being made.
    pub fn note_table(&mut self, previews: &[Preview<'_>]) {
        let mut before = std::mem::take(&mut self.routed);
        for preview in previews {
            let starting = !preview.launches[preview.serving].ready;
            for task in preview.launches.iter().flat_map(|launch| &launch.tasks) {
                if before.remove(&task.id).is_none() {
                    self.failed.remove(preview.name);
                    self.overdue.remove(preview.name);
                    self.lost.remove(&task.id);
                }
                self.routed.insert(task.id.clone(), Seen { name: preview.name.to_owned(), starting });
            }
        }
        self.lost.extend(before.into_iter().map(|(id, seen)| (id, (seen, Instant::now()))));
    }

    /// A task has stopped just after this replica launched it.
    pub fn note_early_loss(&mut self, name: &str, id: &str) {
        self.lost.insert(id.to_owned(), (Seen { name: name.to_owned(), starting: true }, Instant::now()));
    }

    /// This replica has stopped a task, so there is no doubt about it.
    pub fn note_stop(&mut self, id: &str) {
        let lost = self.lost.remove(id).map(|(seen, _)| seen);
        if let Some(seen) = self.routed.remove(id).or(lost) {
            self.failed.remove(&seen.name);
        }
    }

    /// Takes in ECS's list of stopped tasks. Like the next two, it says whether the routes must be made anew.
    pub fn settle(&mut self, failed: BTreeSet<String>, is_listed: impl Fn(&str) -> bool) -> bool {
        let doubts = self.lost.len();
        self.lost.retain(|id, _| !is_listed(id));
        let changed = self.failed != failed || self.lost.len() != doubts;
        self.failed = failed;
        changed
    }

    pub fn give_up_old_doubts(&mut self) -> bool {
        let doubts = self.lost.len();
        self.lost.retain(|_, (_, since)| since.elapsed() < LONGEST_DOUBT);
        self.lost.len() != doubts
    }

    pub fn set_overdue(&mut self, overdue: BTreeSet<String>) -> bool {
        let changed = self.overdue != overdue;
        self.overdue = overdue;
        changed
    }

    pub fn has_lost_tasks(&self) -> bool {
        !self.lost.is_empty()
    }

    pub fn has_failed_previews(&self) -> bool {
        !self.failed.is_empty()
    }

    pub fn has_failed(&self, name: &str) -> bool {
        self.failed.contains(name)
    }

    pub fn is_overdue(&self, name: &str) -> bool {
        self.overdue.contains(name)
    }

    pub fn is_in_doubt(&self, name: &str) -> bool {
        self.in_doubt().any(|doubted| doubted == name)
    }

    /// The previews that need a route although none of their tasks is left.
    pub fn without_tasks(&self) -> BTreeSet<&str> {
        let mut names: BTreeSet<_> = self.failed.iter().map(String::as_str).chain(self.in_doubt()).collect();
        for seen in self.routed.values() {
            names.remove(seen.name.as_str());
        }
        names
    }

    fn in_doubt(&self) -> impl Iterator<Item = &str> {
        self.lost.values().filter(|(seen, _)| seen.starting).map(|(seen, _)| seen.name.as_str())
    }
}
