//! Which tasks of a service the scheduler starts and stops, at rest and in a deployment.

use super::model::{Service, Status, Stop, TaskRecord};
use super::rollout::{DeploymentState, Stage, Strategy};

const BY_SCHEDULER: &str = "ServiceSchedulerInitiated";

/// Stops the surplus among a service's `tasks`, moves its deployment on, and returns how many tasks it lacks.
pub(super) fn reconcile(service: &mut Service, desired: usize, mut tasks: Vec<&mut TaskRecord>) -> usize {
    if has_failed(service, desired, &tasks) {
        service.roll_back("ECS deployment circuit breaker");
    }
    let primary = service.rollouts.revisions[0].id.clone();
    let deployment = service.rollouts.current().cloned();
    tasks.retain(|record| record.task.last_status != Status::Stopped);
    let (mut own, mut others): (Vec<_>, Vec<_>) =
        tasks.into_iter().partition(|record| deployment.is_none() || record.task.started_by.as_ref() == Some(&primary));
    own.retain(|record| record.task.desired_status == Status::Running);
    own.iter_mut().skip(desired).for_each(|record| scale_in(record));

    let ready = own.iter().filter(|record| record.is_ready).count();
    if others.is_empty() && ready >= desired {
        service.rollouts.finish();
    }
    let keeps_blue = deployment.is_some_and(|deployment| {
        deployment.state == DeploymentState::InProgress && deployment.stage.is_some_and(|stage| stage != Stage::CleanUp)
    });
    if !keeps_blue {
        others.retain(|record| record.task.desired_status == Status::Running);
        others.iter_mut().skip(desired.saturating_sub(ready)).for_each(|record| scale_in(record));
    }
    desired.saturating_sub(own.len())
}

/// Whether the circuit breaker trips. ECS's threshold is half the desired count, from 3 to 200.
fn has_failed(service: &Service, desired: usize, tasks: &[&mut TaskRecord]) -> bool {
    let Some(deployment) = service.rollouts.deployments.last() else { return false };
    let own = tasks.iter().filter(|record| record.task.started_by.as_ref() == Some(&deployment.id));
    let failed = own.filter(|record| record.task.stop.is_some() && !record.is_ready).count();
    service.rollouts.strategy == Strategy::CircuitBreaker && failed >= desired.div_ceil(2).clamp(3, 200)
}

fn scale_in(record: &mut TaskRecord) {
    let reason = "Scaling activity initiated by deployment".to_owned();
    record.stop(Stop { code: BY_SCHEDULER, reason, exit_code: None });
}

pub(super) fn unhealthy() -> Stop {
    Stop { code: BY_SCHEDULER, reason: "Task failed container health checks".to_owned(), exit_code: None }
}
