//! Where requests ask about tasks that the table does not serve yet, for `task_hosts`.
//!
//! Anyone can make up an id, so look-ups that find nothing draw on a small budget. Without it, a new task
//! is found by the next round or event instead.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Fruitless look-ups that may come at once, and the time in which one more is earned.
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
    pub(super) rung: Notify,
}

#[derive(Default)]
struct State {
    /// By cluster and task, with the time of the last change.
    questions: HashMap<(String, String), (Question, Instant)>,
    /// When the budget is whole again.
    whole: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Question {
    Unknown,
    /// The task is known to be starting, and a request waits for it.
    Awaited,
    Found,
    Absent,
}

impl TaskLookups {
    /// Asks about a task, and says whether waiting for it makes sense. Ask again for as long as you wait.
    pub fn ask(&self, cluster: &str, task: &str, starting: bool) -> bool {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        let key = (cluster.to_owned(), task.to_owned());
        let question = match state.questions.get(&key).filter(|(_, time)| now < *time + REMEMBER) {
            _ if starting => Question::Awaited,
            Some((Question::Unknown, _)) => Question::Unknown,
            Some((Question::Found | Question::Awaited, time)) => return now < *time + TO_TABLE,
            Some((Question::Absent, _)) => return false,
            None if state.whole.is_some_and(|whole| whole > now + REFILL * (BURST - 1)) => return false,
            None if state.questions.len() >= 20 * MOST_OPEN => return false,
            None => Question::Unknown,
        };
        if state
            .questions
            .insert(key, (question, now))
            .is_none_or(|(before, time)| before != question || now >= time + REMEMBER)
        {
            self.rung.notify_waiters();
        }
        true
    }

    /// The tasks to describe now, the starting ones first.
    pub(super) fn open(&self, cluster: &str) -> Vec<String> {
        let questions = &mut self.state.lock().questions;
        questions.retain(|_, (_, time)| time.elapsed() < REMEMBER);
        let of_kind =
            |kind| questions.iter().filter(move |((own, _), (question, _))| own == cluster && *question == kind);
        let awaited = of_kind(Question::Awaited).filter(|(_, (_, time))| time.elapsed() < TO_TABLE);
        awaited.chain(of_kind(Question::Unknown)).take(MOST_OPEN).map(|((_, task), _)| task.clone()).collect()
    }

    /// Closes the questions about `asked` tasks. `is_new` says which the look-up has found.
    pub(super) fn answer(&self, cluster: &str, asked: &[String], is_new: impl Fn(&str) -> bool) {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        let mut fruitless = false;
        for task in asked {
            if let Some(entry @ (Question::Unknown, _)) = state.questions.get_mut(&(cluster.to_owned(), task.clone())) {
                *entry = (if is_new(task) { Question::Found } else { Question::Absent }, now);
                fruitless |= entry.0 == Question::Absent;
            }
        }
        if fruitless {
            state.whole = Some(state.whole.unwrap_or(now).max(now) + REFILL);
        }
    }
}
