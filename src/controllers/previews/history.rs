//! What has become of each preview, going by its running and stopped tasks.

use std::collections::BTreeMap;
use std::sync::Arc;

use aws_sdk_ecs::types::TaskStopCode;

use super::definitions::Definitions;
use super::error::Result;
use super::task_cache::Entry;

/// The reason for a stop that someone asked for. Users' EventBridge rules may match on mirage-ecs's words.
pub const REQUESTED: &str = "Terminate requested by Mirage";
/// How the reasons begin for which berthgate rolls a launch back.
pub const OTHER_TASK: &str = "Another task of its launch";
pub const TOO_SLOW: &str = "It was not healthy and listening on its ports";

/// One preview's tasks. Each list has the newest launch first, and one at least is not empty.
#[derive(Default)]
pub struct History {
    pub running: Vec<Arc<Entry>>,
    pub stopped: Vec<Stopped>,
}

pub struct Stopped {
    pub entry: Arc<Entry>,
    pub ending: Ending,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// Someone stopped it, or a newer launch replaced it.
    Requested,
    /// It was a job, and has ended well.
    Finished,
    /// berthgate stopped it because its launch had failed.
    RolledBack,
    Failed,
}

impl Ending {
    pub fn is_failure(self) -> bool {
        matches!(self, Self::RolledBack | Self::Failed)
    }
}

/// Groups the lists of the task cache by name.
pub async fn by_name(
    running: &[Arc<Entry>],
    stopped: &[Arc<Entry>],
    definitions: &Definitions,
) -> BTreeMap<String, History> {
    let mut histories = BTreeMap::<_, History>::new();
    // The lists were made one after the other, so a task may be in both.
    for entry in running.iter().filter(|entry| stopped.iter().all(|other| other.id() != entry.id())) {
        histories.entry(entry.member.name.clone()).or_default().running.push(entry.clone());
    }
    for entry in stopped {
        let task = Stopped { entry: entry.clone(), ending: ending(entry, definitions).await };
        histories.entry(entry.member.name.clone()).or_default().stopped.push(task);
    }
    histories
}

impl History {
    /// The stopped task that belongs to the preview's present state, if one does.
    ///
    /// While tasks run, that is a failure of their newest launch or of the last one after it. Once none runs, it is
    /// what happened last: a failed relaunch is of no concern after the preview has been stopped.
    pub fn last_stop(&self) -> Option<&Stopped> {
        let last = match self.running.first() {
            Some(running) => {
                let newest = self.stopped.first()?.entry.member.launch;
                if newest < running.member.launch {
                    return None;
                }
                self.stopped.iter().find(|task| task.entry.member.launch == newest && task.ending.is_failure())?
            }
            None => self
                .stopped
                .iter()
                .max_by_key(|task| (task.ending != Ending::Finished, task.entry.ended(), task.entry.member.launch))?,
        };
        if last.ending != Ending::RolledBack {
            return Some(last);
        }
        let mut siblings = self.stopped.iter().filter(|task| task.entry.member.launch == last.entry.member.launch);
        Some(siblings.find(|task| task.ending == Ending::Failed).unwrap_or(last))
    }

    /// The tasks of the launch that a relaunch repeats: the newest that runs, or else the one that stopped last.
    pub fn current_launch(&self) -> Vec<&Entry> {
        let Some(lead) = self.running.first().or_else(|| Some(&self.last_stop()?.entry)) else { return Vec::new() };
        let launch = lead.member.launch;
        let mut tasks: Vec<_> = self.running.iter().filter(|entry| entry.member.launch == launch).collect();
        // All tasks of mirage-ecs count as one launch, so its stopped ones may be of an earlier one.
        if launch != (0, 0) {
            tasks.extend(self.stopped.iter().map(|task| &task.entry).filter(|entry| entry.member.launch == launch));
        }
        if tasks.is_empty() {
            tasks.push(lead);
        }
        tasks.into_iter().map(Arc::as_ref).collect()
    }
}

async fn ending(entry: &Entry, definitions: &Definitions) -> Ending {
    let reason = entry.task.stopped_reason().unwrap_or_default();
    if reason.starts_with(OTHER_TASK) || reason.starts_with(TOO_SLOW) {
        return Ending::RolledBack;
    }
    if reason.is_empty() || reason == REQUESTED || entry.task.stop_code() == Some(&TaskStopCode::UserInitiated) {
        return Ending::Requested;
    }
    let containers = entry.task.containers();
    if !containers.iter().any(|container| container.exit_code() == Some(0)) {
        return Ending::Failed;
    }
    // Its definition may have been deleted.
    let all_zero = containers.iter().all(|container| container.exit_code() == Some(0));
    if has_succeeded(entry, definitions).await.unwrap_or(all_zero) { Ending::Finished } else { Ending::Failed }
}

/// Whether a task ended by itself, as a migration does.
pub async fn has_succeeded(entry: &Entry, definitions: &Definitions) -> Result<bool> {
    if entry.task.stop_code() != Some(&TaskStopCode::EssentialContainerExited) {
        return Ok(false);
    }
    let definition = definitions.get(entry.definition()).await?;
    let exit = |name: &str| entry.task.containers().iter().find(|it| it.name() == Some(name))?.exit_code();
    Ok(definition.containers.iter().all(|it| !it.essential || (it.port.is_none() && exit(&it.name) == Some(0))))
}
