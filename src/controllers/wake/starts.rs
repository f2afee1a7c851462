//! Follows the start of each service that requests wait for, to tell when it has failed.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use crate::discovery::{Inventory, ServiceId, Status};
use crate::upstream::StartFailure;

/// When no request has waited for this long, the next one begins a new start. The waiting page asks every 2 s.
const ABANDONED: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Starts {
    awaited: HashMap<ServiceId, Start>,
    /// When the last call to wake a service failed, unless one has succeeded since.
    failed_calls: HashMap<ServiceId, Instant>,
}

struct Start {
    began: Instant,
    last_request: Instant,
    /// The tasks that were seen starting.
    tasks: BTreeSet<String>,
}

/// A service's `wake` settings.
#[derive(Clone, Copy)]
pub struct Limits {
    pub idle: Duration,
    pub wait: Duration,
}

impl Starts {
    pub fn is_empty(&self) -> bool {
        self.awaited.is_empty() && self.failed_calls.is_empty()
    }

    pub fn retain(&mut self, is_routed: impl Fn(&ServiceId) -> bool) {
        self.awaited.retain(|service_id, _| is_routed(service_id));
        self.failed_calls.retain(|service_id, _| is_routed(service_id));
    }

    /// A request has found no task.
    pub fn note_request(&mut self, service_id: &ServiceId, now: Instant) {
        let new = Start { began: now, last_request: now, tasks: BTreeSet::new() };
        self.awaited.entry(service_id.clone()).or_insert(new).last_request = now;
    }

    /// The calls that wake a service have ended.
    pub fn note_call(&mut self, service_id: &ServiceId, succeeded: bool, now: Instant) {
        if !succeeded {
            self.failed_calls.insert(service_id.clone(), now);
        } else if self.failed_calls.remove(service_id).is_some()
            && let Some(start) = self.awaited.get_mut(service_id)
        {
            // The time in which it could not be woken does not make its start slow.
            start.began = now;
        }
    }

    pub fn review(
        &mut self,
        service_id: &ServiceId,
        inventory: &Inventory,
        limits: Limits,
        now: Instant,
    ) -> Option<StartFailure> {
        if self.failed_calls.get(service_id).is_some_and(|time| now > *time + ABANDONED) {
            self.failed_calls.remove(service_id);
        }
        // After `idle` it may have been put to sleep, and tasks that stop for that have not failed.
        if self.awaited.get(service_id).is_some_and(|start| now > start.last_request + ABANDONED.min(limits.idle)) {
            self.awaited.remove(service_id);
        }
        let call_failed = self.failed_calls.contains_key(service_id);
        if !call_failed && !self.awaited.contains_key(service_id) {
            return None;
        }
        let all = inventory.clusters.values().flat_map(|cluster| cluster.tasks.values());
        let own = all.filter(|task| task.service_id.as_ref() == Some(service_id));
        let tasks: Vec<_> = own.filter(|task| !inventory.stopped.contains(&task.id)).collect();
        // A call that fails while a task is on its way harms nobody.
        if call_failed && tasks.is_empty() {
            return Some(StartFailure::NotWoken);
        }
        let start = self.awaited.get_mut(service_id)?;
        if start.tasks.iter().any(|id| tasks.iter().all(|task| task.id != *id)) {
            return Some(StartFailure::TaskStopped);
        }
        start.tasks.extend(tasks.iter().filter(|task| task.status == Status::Starting).map(|task| task.id.clone()));
        (now > start.began + limits.wait).then_some(StartFailure::Overdue)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::discovery::{Cluster, Task};

    const LIMITS: Limits = Limits { idle: Duration::from_secs(20), wait: Duration::from_secs(120) };

    fn web() -> ServiceId {
        ServiceId::new("prod", "web")
    }

    fn starting(ids: &[&str]) -> Inventory {
        let task =
            |id: &&str| (id.to_string(), Task { id: id.to_string(), service_id: Some(web()), ..Task::default() });
        let cluster = Cluster { tasks: ids.iter().map(task).collect(), ..Cluster::default() };
        Inventory { clusters: [("prod".to_owned(), Arc::new(cluster))].into(), ..Inventory::default() }
    }

    #[test]
    fn a_task_that_stops_is_a_failure_unless_the_service_may_have_slept() {
        for (seconds, expected) in [(19, Some(StartFailure::TaskStopped)), (21, None)] {
            let mut starts = Starts::default();
            let now = Instant::now();
            starts.note_request(&web(), now);
            assert_eq!(starts.review(&web(), &starting(&["a"]), LIMITS, now), None);
            let later = now + Duration::from_secs(seconds);
            assert_eq!(starts.review(&web(), &starting(&["b"]), LIMITS, later), expected);
        }
    }

    #[test]
    fn a_failed_call_counts_only_without_a_task_and_not_for_ever() {
        let mut starts = Starts::default();
        let now = Instant::now();
        starts.note_call(&web(), false, now);
        assert_eq!(starts.review(&web(), &starting(&["a"]), LIMITS, now), None);
        assert_eq!(starts.review(&web(), &starting(&[]), LIMITS, now), Some(StartFailure::NotWoken));
        assert_eq!(starts.review(&web(), &starting(&[]), LIMITS, now + 2 * ABANDONED), None);
        assert!(starts.is_empty());
    }
}
