//! Stops the previews that nobody has visited for a while. Where anything is in doubt, a preview is spared.

use std::sync::Arc;
use std::time::Duration;

use aws_sdk_ecs::types::DesiredStatus;
use chrono::Local;

use super::counts;
use super::error::{Result, invalid};
use super::fields::Fields;
use super::history::REQUESTED;
use super::manager::Manager;
use super::task_cache::Entry;
use crate::config::{self, Pattern};
use crate::discovery::millis;
use crate::telemetry::{problems, since_1970};

pub struct Rules {
    duration: Duration,
    names: Vec<String>,
    /// As `Key:Value`.
    tags: Vec<String>,
    pattern: Option<Pattern>,
}

impl Rules {
    pub fn new(fields: &Fields) -> Result<Self> {
        let allowed = config::Purge::SHORTEST.0..=counts::LONGEST;
        let duration = fields.one("duration").and_then(|text| text.parse().ok()).map(Duration::from_secs);
        let Some(duration) = duration.filter(|duration| allowed.contains(duration)) else {
            return invalid(format!(
                "duration must be {} to {} seconds",
                allowed.start().as_secs(),
                allowed.end().as_secs()
            ));
        };
        if fields.all("exclude_tags").any(|tag| !tag.contains(':')) {
            return invalid("exclude_tags must each be Key:Value");
        }
        if fields.all("exclude_regexp").count() > 1 {
            return invalid("exclude_regexp must be one expression; join several with |");
        }
        let pattern = fields.one("exclude_regexp").map(str::parse).transpose();
        let pattern = pattern.or_else(|cause| invalid(format!("exclude_regexp: {cause}")))?;
        let all = |key| fields.all(key).map(str::to_owned).collect();
        Ok(Self { duration, names: all("excludes"), tags: all("exclude_tags"), pattern })
    }

    fn spares(&self, Entry { task, member }: &Entry) -> bool {
        let has_tag = |pair: Option<(&str, &str)>| task.tags().iter().any(|tag| tag.key().zip(tag.value()) == pair);
        let age = since_1970().saturating_sub(Duration::from_millis(millis(task.started_at()).max(0) as u64));
        task.last_status() != Some("RUNNING")
            || task.started_at().is_none()
            || age <= self.duration
            || self.names.iter().any(|name| name.trim().eq_ignore_ascii_case(&member.name))
            || self.tags.iter().any(|tag| has_tag(tag.split_once(':').map(|(key, value)| (key.trim(), value.trim()))))
            || self.pattern.as_ref().is_some_and(|pattern| pattern.0.is_match(member.name.as_bytes()))
    }
}

pub async fn on_schedule(manager: Arc<Manager>) {
    let mut last = Local::now();
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let since = std::mem::replace(&mut last, Local::now());
        let Some(purge) = manager.spec().purge.clone() else { continue };
        if purge.schedule.0.find_next_occurrence(&since, false).is_ok_and(|next| next <= last) {
            let config::Purge { duration, excludes: names, exclude_tags: tags, exclude_regexp: pattern, .. } = purge;
            manager.clone().purge(Rules { duration: duration.0, names, tags, pattern }).await;
        }
    }
}

impl Manager {
    pub(super) async fn purge(self: Arc<Self>, rules: Rules) {
        let Ok(_lock) = self.purging.try_lock() else {
            return tracing::info!("previews: a purge is under way, so this one is skipped");
        };
        let outcome = self.stop_unused(&rules).await.map_err(|error| format!("the last purge ended early: {error}"));
        problems::outcome("previews purge", &outcome);
    }

    async fn stop_unused(&self, rules: &Rules) -> Result<()> {
        let all = self.task_cache.tasks(DesiredStatus::Running, Duration::ZERO).await?;
        let previews = all.chunk_by(|a, b| a.member.name == b.member.name);
        let old: Vec<_> = previews.filter(|tasks| !tasks.iter().any(|entry| rules.spares(entry))).collect();
        // If this replica cannot write its counts, the others may not have been able to either.
        self.counts.flush().await?;
        let names: Vec<_> = old.iter().map(|tasks| tasks[0].member.name.clone()).collect();
        let visits = self.counts.visits(&names, rules.duration).await?;
        let mut outcome = Ok(());
        let mut count = 0;
        for (tasks, _) in old.into_iter().zip(visits).filter(|(_, visits)| *visits == 0) {
            tracing::info!("preview {}: it is unused, and is purged", tasks[0].member.name);
            outcome = outcome.and(self.stop(tasks.iter().map(|entry| entry.id()), REQUESTED).await);
            count += 1;
        }
        tracing::info!("previews: the purge is done, with {count} stopped");
        outcome
    }
}
