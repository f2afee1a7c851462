//! CloudWatch Logs: what containers write, and `GetLogEvents`.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use super::Aws;
use super::model::{Account, Event};
use super::wire::{Answer, Input, Refusal};

pub(super) const STREAM_PREFIX: &str = "ecs";
/// Later lines are dropped, so that a demo under load does not grow.
const LONGEST_STREAM: usize = 20_000;
const PAGE_BYTES: usize = 1 << 20;
/// What each event counts for beside its message.
const EVENT_BYTES: usize = 26;

pub(super) fn group(family: &str) -> String {
    format!("/ecs/{family}")
}

impl Aws {
    /// Adds a line to a container's log.
    pub fn log(&self, task: &str, container: &str, at: SystemTime, message: &str) {
        self.shared.account.lock().log(task, container, at, message);
    }
}

impl Account {
    pub fn log(&mut self, task: &str, container: &str, at: SystemTime, message: &str) {
        let Some(group) = self.record(task).map(|record| group(record.task.family())) else { return };
        let stream = self.logs.entry((group, format!("{STREAM_PREFIX}/{container}/{task}"))).or_default();
        let milliseconds = at.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
        if stream.len() < LONGEST_STREAM {
            let place = stream.partition_point(|event| event.milliseconds <= milliseconds);
            stream.insert(place, Event { milliseconds, message: message.to_owned() });
        }
    }
}

/// A token is a direction and a place in the stream. At either end the answer repeats the token that it was given.
pub(super) fn answer(account: &Account, action: &str, input: &Input) -> Answer {
    if action != "GetLogEvents" {
        return Err(Refusal::misuse("UnknownOperationException", "The stand-in does not know this call."));
    }
    let key = (input.required("logGroupName")?.to_owned(), input.required("logStreamName")?.to_owned());
    let limit = input.limit("limit", 10_000, 10_000)?;
    let [since, until] = ["startTime", "endTime"].map(|key| input.body[key].as_i64());
    if [since, until].into_iter().flatten().any(i64::is_negative) {
        return input.refuse("startTime and endTime cannot be negative.");
    }
    let missing = || Refusal::new(400, "ResourceNotFoundException", "The specified log stream does not exist.");
    let stream = account.logs.get(&key).ok_or_else(missing)?;
    let place_of = |time| stream.partition_point(|event| event.milliseconds < time);
    let first = since.map_or(0, place_of);
    let last = until.map_or(stream.len(), place_of).max(first);
    let from_head = input.body["startFromHead"] == true;
    let token = input.text("nextToken").map(|token| token.split_once('/').map(|(way, at)| (way, at.parse::<usize>())));
    let (forward, place) = match token {
        None => (from_head, if from_head { first } else { last }),
        Some(Some(("f", Ok(place)))) if from_head => (true, place.clamp(first, last)),
        Some(Some(("b", Ok(place)))) => (false, place.clamp(first, last)),
        Some(_) => return input.refuse("The specified nextToken is invalid."),
    };
    let page = match forward {
        true => place..place + fitting(stream[place..last].iter().take(limit)),
        false => place - fitting(stream[first..place].iter().rev().take(limit))..place,
    };
    let events = stream[page.clone()].iter().map(
        |event| json!({"timestamp": event.milliseconds, "message": event.message, "ingestionTime": event.milliseconds}),
    );
    Ok(json!({
        "events": events.collect::<Value>(),
        "nextBackwardToken": format!("b/{}", page.start),
        "nextForwardToken": format!("f/{}", page.end),
    }))
}

fn fitting<'a>(events: impl Iterator<Item = &'a Event>) -> usize {
    let totals = events.scan(0, |total, event| {
        *total += event.message.len() + EVENT_BYTES;
        Some(*total)
    });
    totals.take_while(|&total| total <= PAGE_BYTES).count()
}
