//! Finds the launches that have failed, or that take too long.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_sdk_ecs::types::DesiredStatus;

use super::error::Result;
use super::history;
use super::manager::Manager;
use crate::discovery::Source;
use crate::telemetry::since_1970;

const TICK: Duration = Duration::from_millis(500);
/// The least time between two lists of the stopped tasks.
const BETWEEN_LISTS: Duration = Duration::from_secs(1);
/// A failure is told for as long as ECS lists its task, which is looked up this often.
const RECHECK: Duration = Duration::from_secs(60);

/// ECS is asked at the start, when a task has vanished, and now and then while a failure is told.
pub async fn watch(manager: Arc<Manager>) {
    let mut asked: Option<Instant> = None;
    loop {
        tokio::time::sleep(TICK).await;
        let overdue = manager.overdue();
        let mut changed = manager.failures.lock().set_overdue(overdue);
        let is_due = asked.is_none_or(|time| {
            let failures = manager.failures.lock();
            (failures.has_lost_tasks() && time.elapsed() >= BETWEEN_LISTS)
                || (failures.has_failed_previews() && time.elapsed() >= RECHECK)
        });
        if is_due && manager.inventory_store.is_up_to_date(&Source::Cluster(manager.spec().cluster().to_owned())) {
            asked = Some(Instant::now());
            match manager.settle_failures().await {
                Ok(settled) => changed |= settled,
                Err(error) => {
                    tracing::warn!("previews: cannot tell why tasks stopped: {}", error.to_string().escape_debug())
                }
            }
        }
        changed |= manager.failures.lock().give_up_old_doubts();
        if changed {
            manager.inventory_store.changed.notify_one();
        }
    }
}

impl Manager {
    /// The previews that do not answer although their newest launch is older than `launch.timeout`.
    fn overdue(&self) -> BTreeSet<String> {
        let oldest = since_1970().saturating_sub(self.spec().launch.timeout.0).as_millis() as i64;
        let inventory = self.inventory_store.inventory();
        let mut overdue = BTreeSet::new();
        for preview in self.previews(&inventory) {
            let tasks = preview.launches.iter().flat_map(|launch| &launch.tasks);
            let is_old = tasks.flat_map(|task| &task.membership).all(|member| member.created < oldest);
            if is_old && !preview.launches[preview.serving].ready {
                overdue.insert(preview.name.to_owned());
            }
        }
        overdue
    }

    async fn settle_failures(&self) -> Result<bool> {
        let stopped = self.task_cache.tasks(DesiredStatus::Stopped, TICK).await?;
        let mut running = Vec::new();
        if !stopped.is_empty() {
            running = self.task_cache.tasks(DesiredStatus::Running, TICK).await?;
        }
        let timeout = self.spec().launch.timeout.0.as_millis() as i64;
        let mut failed = BTreeSet::new();
        for (name, history) in history::by_name(&running, &stopped, &self.definitions).await {
            let Some(last) = history.last_stop() else { continue };
            let member = &last.entry.member;
            // A failed relaunch leaves the old tasks serving, and a task that dies after days did start.
            let is_only_launch = history.running.iter().all(|entry| entry.member.launch == member.launch);
            if last.ending.is_failure() && is_only_launch && last.entry.ended() - member.created <= timeout {
                failed.insert(name);
            }
        }
        Ok(self.failures.lock().settle(failed, |id| stopped.iter().any(|entry| entry.id() == id)))
    }
}
