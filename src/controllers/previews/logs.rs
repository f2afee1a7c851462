//! A preview's log lines, and the timeline of one task.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_smithy_types::DateTime;

use super::error::{Error, Result, invalid};
use super::fields::Fields;
use super::manager::Manager;
use super::task_cache::Entry;
use crate::discovery::millis;

/// For each container.
const MOST_LINES: usize = 10_000;
/// What a timeline shows of the start and the end of a log, in milliseconds.
const WINDOW: i64 = 300_000;

/// With its time, in milliseconds since 1970.
type Line = (i64, String);

/// Which lines are asked for.
pub struct Range {
    /// In milliseconds since 1970.
    since: Option<i64>,
    /// For each task.
    tail: usize,
}

impl Range {
    pub fn new(fields: &Fields) -> Result<Self> {
        // A `+` that was not escaped in the query has become a space.
        let since =
            fields.one("since").map(|text| chrono::DateTime::parse_from_rfc3339(&text.replace(' ', "+"))).transpose();
        let since = since.or_else(|_| invalid("since must be a time like 2026-01-31T09:00:00Z"))?;
        let tail =
            fields.one("tail").filter(|tail| !tail.eq_ignore_ascii_case("all")).map(str::parse::<usize>).transpose();
        let tail =
            tail.or_else(|_| invalid("tail must be a number or `all`"))?.filter(|tail| *tail > 0).unwrap_or(usize::MAX);
        Ok(Self { since: since.map(|time| time.timestamp_millis()), tail })
    }
}

impl Manager {
    pub(super) async fn logs(&self, fields: &Fields) -> Result<Vec<String>> {
        let name = fields.subdomain()?;
        let range = Range::new(fields)?;
        let tasks = self.task_cache.tasks_of(&name).await?;
        if tasks.is_empty() {
            return Err(Error::Failed(format!("subdomain {name} is not found")));
        }
        self.logs_of(&tasks, &range).await
    }

    pub(super) async fn logs_of(&self, tasks: &[Arc<Entry>], range: &Range) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for entry in tasks {
            let mut own = self.lines(entry, range.since, None, range.tail, false).await?;
            lines.extend(own.split_off(own.len().saturating_sub(range.tail)));
        }
        lines.sort_by_key(|(time, _)| *time);
        Ok(lines.into_iter().map(|(_, line)| line).collect())
    }

    pub(super) async fn trace(&self, id: &str) -> Result<String> {
        let entry = self.task_cache.task(id).await?;
        let task = &entry.task;
        let stages = [
            (&task.created_at, "created"),
            (&task.connectivity_at, "connected to the network"),
            (&task.pull_started_at, "began to pull its images"),
            (&task.pull_stopped_at, "ended pulling its images"),
            (&task.started_at, "started"),
            (&task.stopping_at, "began to stop"),
            (&task.execution_stopped_at, "ended its containers"),
            (&task.stopped_at, "stopped"),
        ];
        let at = |time: &Option<DateTime>| time.as_ref().map(|time| millis(Some(time)));
        let mut lines: Vec<Line> =
            stages.iter().filter_map(|(time, what)| Some((at(time)?, format!("task\t{what}")))).collect();
        let began = at(&task.started_at).or(at(&task.created_at)).unwrap_or_default();
        let ended = at(&task.stopped_at).unwrap_or(millis(Some(&SystemTime::now().into())));
        let mut text = format!("Task {} of {}: {}\n", entry.id(), entry.member.name, entry.status());
        text.extend(entry.stop_reason().map(|reason| format!("Reason: {reason}\n")));
        text.extend(
            task.containers().iter().filter_map(|it| Some(format!("{} exited with {}\n", it.name()?, it.exit_code()?))),
        );
        for (from, to) in [(None, Some(began + WINDOW)), (Some((began + WINDOW).max(ended - WINDOW)), None)] {
            match self.lines(&entry, from, to, 1000, true).await {
                Ok(more) => lines.extend(more),
                // The stop's reason matters most, and does not need the logs.
                Err(error) => {
                    text += &format!("The logs cannot be read: {error}\n");
                    break;
                }
            }
        }
        lines.sort_by_key(|(time, _)| *time);
        let stamp = |time: i64| {
            humantime::format_rfc3339_millis(
                SystemTime::UNIX_EPOCH + Duration::from_millis(time.clamp(0, 1 << 47) as u64),
            )
        };
        text.extend(lines.iter().map(|(time, line)| format!("\n{}\t{line}", stamp(*time))));
        Ok(text + "\n")
    }

    /// The last `most` of each container, in the order of time. `named` puts the container before each.
    async fn lines(
        &self,
        entry: &Entry,
        from: Option<i64>,
        to: Option<i64>,
        most: usize,
        named: bool,
    ) -> Result<Vec<Line>> {
        let mut lines = Vec::new();
        for container in &self.definitions.get(entry.definition()).await?.containers {
            let Some(stream) = container.log_stream(entry.id()) else { continue };
            let (own, more) = stream.last(&self.aws, from, to, most.min(MOST_LINES)).await?;
            if more && own.len() < most {
                lines.push((
                    0,
                    format!("[berthgate: only the last {} lines of {} are shown]", own.len(), container.name),
                ));
            }
            lines.extend(
                own.into_iter()
                    .map(|(time, line)| (time, if named { format!("{}\t{line}", container.name) } else { line })),
            );
        }
        lines.sort_by_key(|(time, _)| *time);
        Ok(lines)
    }
}
