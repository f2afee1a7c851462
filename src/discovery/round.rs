//! One round of calls to a source: its pages, its errors, and the pause after it.

use std::time::Duration;

use aws_sdk_ecs::types::{DesiredStatus, Failure};
use tokio::time::Instant;

use super::{InventoryStore, Source, short_name};
use crate::aws::{self, Aws};

/// The errors of one round of calls to a source.
#[derive(Default)]
pub struct Round {
    pub errors: Vec<aws::Error>,
    /// Something came back that is worth publishing.
    pub answered: bool,
    /// An answer showed a loss that the next round must confirm.
    pub has_doubts: bool,
}

impl Round {
    pub fn check<T>(&mut self, result: Result<T, aws::Error>) -> Option<T> {
        result.map_err(|error| self.errors.push(error)).ok()
    }

    /// Further calls in this round would only add to the throttling.
    pub fn throttled(&self) -> bool {
        self.errors.iter().any(|error| error.kind == aws::Kind::Throttled)
    }

    /// Throttling hits one call now and another later. Its message names none, so that it is one problem.
    pub fn error(&self) -> Option<String> {
        let throttling =
            "AWS is throttling its calls; berthgate backs off, and a longer discovery.interval makes fewer";
        self.throttled().then(|| throttling.to_owned()).or_else(|| self.errors.first().map(ToString::to_string))
    }
}

/// Spaces the rounds of one source.
pub struct PollTimer {
    started: Instant,
    failures: u32,
}

impl PollTimer {
    pub fn new() -> Self {
        Self { started: Instant::now(), failures: 0 }
    }

    pub async fn wait(&mut self, store: &InventoryStore, source: &Source, round: &Round) {
        self.failures = if round.throttled() || !round.answered { self.failures + 1 } else { 0 };
        let interval = store.interval();
        // Jitter only shortens a wait, so that "within two intervals" holds.
        let jitter = 1.0 - fastrand::f64() / 10.0;
        if self.failures == 0 {
            // A loss that needs a second round must show within two intervals too.
            let interval = if round.has_doubts { interval / 2 } else { interval };
            tokio::time::sleep_until(self.started + interval.min(Duration::from_secs(1)).mul_f64(jitter)).await;
            _ = tokio::time::timeout_at(self.started + interval.mul_f64(jitter), store.refresh_requested(source)).await;
        } else {
            let first = if round.throttled() { interval * 2 } else { interval.min(Duration::from_secs(1)) };
            let longest = (interval * 8).min(interval.max(Duration::from_secs(60)));
            tokio::time::sleep((first * (1 << (self.failures - 1).min(10))).min(longest).mul_f64(jitter)).await;
        }
        self.started = Instant::now();
    }
}

/// The ARNs of the tasks that ECS wants to be in this state.
pub async fn list_tasks(aws: &Aws, cluster: &str, desired: &DesiredStatus) -> Result<Vec<String>, aws::Error> {
    let page = |token| async move {
        let page = aws.call("ecs:ListTasks", |aws| {
            let request = aws.ecs.list_tasks().cluster(cluster).desired_status(desired.clone());
            request.max_results(100).set_next_token(token).send()
        });
        let page = page.await?;
        Ok((required("ecs:ListTasks", page.task_arns)?, page.next_token))
    };
    all_pages("ecs:ListTasks", page).await
}

/// AWS sends a list even if it is empty. So an answer without it, such as `{}`, says nothing.
pub fn required<T>(action: &'static str, member: Option<T>) -> Result<T, aws::Error> {
    member.ok_or_else(|| empty_answer(action))
}

pub fn empty_answer(action: &'static str) -> aws::Error {
    aws::Error::new(action, aws::Kind::Other, "the answer is empty, so what was known stays")
}

/// The ids that a Describe call of ECS does not know. Any other failure inside its answer is an error of the round,
/// and so is an answer that has neither `described` items nor failures.
pub fn check_described<'a>(
    action: &'static str,
    described: usize,
    failures: &'a [Failure],
    round: &mut Round,
) -> Vec<&'a str> {
    if described == 0 && failures.is_empty() {
        round.errors.push(empty_answer(action));
    }
    let is_missing = |failure: &&Failure| failure.reason() == Some("MISSING");
    if let Some(failure) = failures.iter().find(|failure| !is_missing(failure)) {
        let detail = format!("{}: {}", failure.arn().unwrap_or_default(), failure.reason().unwrap_or_default());
        round.errors.push(aws::Error::new(action, aws::Kind::Other, detail));
    }
    failures.iter().filter(is_missing).filter_map(|failure| failure.arn().map(short_name)).collect()
}

/// Follows `next_token` to the end. A page may be empty and still have one.
pub async fn all_pages<T, F>(
    action: &'static str,
    mut page: impl FnMut(Option<String>) -> F,
) -> Result<Vec<T>, aws::Error>
where
    F: Future<Output = Result<(Vec<T>, Option<String>), aws::Error>>,
{
    let mut items = Vec::new();
    let mut token = None;
    for _ in 0..2000 {
        let (more, next) = page(token).await?;
        items.extend(more);
        token = next.filter(|next| !next.is_empty());
        if token.is_none() {
            return Ok(items);
        }
    }
    Err(aws::Error::new(action, aws::Kind::Other, "the list is longer than the limit of 2,000 pages"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_list_may_have_2000_pages() {
        for (pages, expected) in [(2000, Some(2000)), (2001, None)] {
            let page = async |token: Option<String>| {
                let number = token.map_or(1, |token| token.parse().unwrap());
                Ok((vec![number], (number < pages).then(|| (number + 1).to_string())))
            };
            assert_eq!(all_pages("ecs:ListTasks", page).await.ok().map(|items: Vec<u32>| items.len()), expected);
        }
    }
}
