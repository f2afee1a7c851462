//! Sorts a service's tasks by the deployment that started them.

use std::borrow::Cow;
use std::time::{Duration, UNIX_EPOCH};

use super::{Deployment, Schedule, Task};

/// The deployment under way among `tasks`, which are all that ECS lists for the service.
pub fn deployment(schedule: Option<&Schedule>, tasks: &[&Task]) -> Option<Deployment> {
    let schedule = schedule?;
    let change = schedule.change.as_ref()?;
    let new: Vec<_> = tasks.iter().filter(|task| task.started_by.as_ref() == Some(&change.id)).collect();
    if new.len() == tasks.len() {
        return None;
    }
    let began = new.iter().filter_map(|task| task.started).min().unwrap_or(change.created);
    Some(Deployment {
        id: change.id.clone(),
        new_tasks: new.iter().map(|task| task.id.clone()).collect(),
        began: UNIX_EPOCH + Duration::from_millis(began.try_into().unwrap_or(0)),
        desired_count: schedule.desired_count,
        traffic: change.traffic,
    })
}

/// Takes out the tasks that may be the test tasks of a blue/green deployment, as long as the others can do the work.
///
/// Those are the tasks that the service's description does not account for: it may be older than they are, or its
/// call may be failing. `is_unlisted` tells a Cloud Map instance of a task that ECS has not listed yet.
pub fn withhold_unknown(
    schedule: Option<&Schedule>,
    tasks: &mut Vec<Cow<'_, Task>>,
    is_unlisted: impl Fn(&Task) -> bool,
) {
    let Some(schedule) = schedule else { return withhold_later_deployments(tasks) };
    let may_be_deploying = schedule.staged || schedule.change.is_some();
    let is_known = |task: &Task| match &task.started_by {
        Some(id) => schedule.admitted.contains(id),
        None => !(may_be_deploying && is_unlisted(task)),
    };
    // A rolling deployment takes old tasks away whether or not berthgate has heard of it.
    let needed = if schedule.staged { 1 } else { schedule.desired_count.max(1) as usize };
    if tasks.iter().filter(|task| is_known(task)).count() >= needed {
        tasks.retain(|task| is_known(task));
    }
}

/// With no description at all, the deployment of the oldest task serves until it is outnumbered.
fn withhold_later_deployments(tasks: &mut Vec<Cow<'_, Task>>) {
    let oldest = tasks.iter().filter(|task| task.started.is_some()).min_by_key(|task| task.started);
    let Some(first) = oldest.and_then(|task| task.started_by.clone()) else { return };
    let is_later = |task: &Task| task.started_by.as_ref().is_some_and(|id| *id != first);
    if 2 * tasks.iter().filter(|task| is_later(task)).count() <= tasks.len() {
        tasks.retain(|task| !is_later(task));
    }
}
