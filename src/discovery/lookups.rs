//! Where requests ask about tasks that the table does not serve yet, for `task_hosts`.
//!
//! Anyone can make up an id, so look-ups that find nothing draw on a small budget. Without it, a new task
//! is found by the next round or event instead.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Look-ups that find nothing and may come at once, and the time in which one more is earned.
const BURST: u32 = 10;
const REFILL: Duration = Duration::from_secs(5);
/// One call's worth.
const MOST_OPEN: usize = 100;
/// How long an answer stands. A task that was found needs a moment to reach the table.
const REMEMBER: Duration = Duration::from_secs(2);
const TO_TABLE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct TaskLookups {
    state: Mutex<State>,
    pub(super) requested: Notify,
}

#[derive(Default)]
struct State {
    /// By cluster and task, with the time of the last change.
    lookups: HashMap<(String, String), (Lookup, Instant)>,
    /// When the budget is full again.
    refilled: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Lookup {
    Unknown,
    /// The task is known to be starting, and a request waits for it.
    Awaited,
    Found,
    Absent,
}

impl TaskLookups {
    /// Asks about a task, and says whether waiting for it makes sense. Ask again for as long as you wait.
    pub fn ask(&self, cluster: &str, task: &str, starting: bool) -> bool {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        let key = (cluster.to_owned(), task.to_owned());
        let lookup = match state.lookups.get(&key).filter(|(_, time)| now < *time + REMEMBER) {
            _ if starting => Lookup::Awaited,
            Some((Lookup::Unknown, _)) => Lookup::Unknown,
            Some((Lookup::Found | Lookup::Awaited, time)) => return now < *time + TO_TABLE,
            Some((Lookup::Absent, _)) => return false,
            None if state.refilled.is_some_and(|refilled| refilled > now + REFILL * (BURST - 1)) => return false,
            None if state.lookups.len() >= 20 * MOST_OPEN => return false,
            None => Lookup::Unknown,
        };
        if state
            .lookups
            .insert(key, (lookup, now))
            .is_none_or(|(before, time)| before != lookup || now >= time + REMEMBER)
        {
            self.requested.notify_waiters();
        }
        true
    }

    /// The tasks to describe now, the starting ones first.
    pub(super) fn open(&self, cluster: &str) -> Vec<String> {
        let lookups = &mut self.state.lock().lookups;
        lookups.retain(|_, (_, time)| time.elapsed() < REMEMBER);
        let of_kind = |kind| lookups.iter().filter(move |((own, _), (lookup, _))| own == cluster && *lookup == kind);
        let awaited = of_kind(Lookup::Awaited).filter(|(_, (_, time))| time.elapsed() < TO_TABLE);
        awaited.chain(of_kind(Lookup::Unknown)).take(MOST_OPEN).map(|((_, task), _)| task.clone()).collect()
    }

    /// Closes the look-ups of `asked` tasks. `is_new` says which the look-up has found.
    pub(super) fn answer(&self, cluster: &str, asked: &[String], is_new: impl Fn(&str) -> bool) {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        let mut missed = false;
        for task in asked {
            if let Some(entry @ (Lookup::Unknown, _)) = state.lookups.get_mut(&(cluster.to_owned(), task.clone())) {
                *entry = (if is_new(task) { Lookup::Found } else { Lookup::Absent }, now);
                missed |= entry.0 == Lookup::Absent;
            }
        }
        if missed {
            state.refilled = Some(state.refilled.unwrap_or(now).max(now) + REFILL);
        }
    }
}
