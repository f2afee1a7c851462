//! From ECS's description of a service to what its scheduler is doing.

use std::collections::BTreeSet;

use aws_sdk_ecs::types::{self as sdk, DeploymentRolloutState, DeploymentStrategy};

use super::{Change, Schedule, Traffic, millis};

/// `last` is what the service's previous description gave.
pub fn read(service: &sdk::Service, last: Option<&Schedule>) -> Schedule {
    let mut schedule = Schedule {
        desired_count: service.desired_count.try_into().unwrap_or(0),
        load_balanced: !service.load_balancers().is_empty()
            || service.task_sets().iter().any(|set| !set.load_balancers().is_empty()),
        registries: registries(service),
        ..Schedule::default()
    };
    if service.task_sets().is_empty() {
        read_deployments(service, &mut schedule);
    } else {
        read_task_sets(service.task_sets(), &mut schedule);
    }
    // The progress of a blue/green deployment comes from another call, and stays until that has answered again.
    if let (Some(change), Some(last)) = (&mut schedule.change, last.and_then(|last| last.change.as_ref()))
        && change.arn.is_some()
        && (&change.id, &change.arn) == (&last.id, &last.arn)
    {
        change.traffic = last.traffic;
    }
    schedule
}

/// The ARNs of the Cloud Map services in which ECS registers the tasks.
fn registries(service: &sdk::Service) -> BTreeSet<String> {
    let of_task_sets = service.task_sets().iter().flat_map(sdk::TaskSet::service_registries);
    let discovered = service.service_registries().iter().chain(of_task_sets).filter_map(|it| it.registry_arn.clone());
    let connected = service.deployments().iter().flat_map(sdk::Deployment::service_connect_resources);
    discovered.chain(connected.filter_map(|it| it.discovery_arn.clone())).collect()
}

/// The PRIMARY set has the production traffic. The newest of the others is the one to test, and the rest get nothing.
fn read_task_sets(sets: &[sdk::TaskSet], schedule: &mut Schedule) {
    let Some(primary) = sets.iter().find(|set| set.status() == Some("PRIMARY")) else {
        // An external controller need not name one.
        schedule.admitted = sets.iter().filter_map(|set| set.id.clone()).collect();
        return;
    };
    let active = sets.iter().filter(|set| set.status() == Some("ACTIVE"));
    let newest = active.max_by_key(|set| (millis(set.created_at()), set.id()));
    schedule.staged = true;
    schedule.admitted = [primary].into_iter().chain(newest).filter_map(|set| set.id.clone()).collect();
    schedule.change = newest.and_then(|set| {
        Some(Change { id: set.id.clone()?, created: millis(set.created_at()), traffic: Traffic::Share(0.0), arn: None })
    });
}

fn read_deployments(service: &sdk::Service, schedule: &mut Schedule) {
    let strategy = service.deployment_configuration().and_then(sdk::DeploymentConfiguration::strategy);
    schedule.staged = strategy.is_some_and(|strategy| *strategy != DeploymentStrategy::Rolling);
    let deployments = service.deployments();
    schedule.admitted = deployments.iter().filter_map(|deployment| deployment.id.clone()).collect();

    let Some(primary) = deployments.iter().find(|deployment| deployment.status() == Some("PRIMARY")) else { return };
    let is_other = |deployment: &&sdk::Deployment| !matches!(deployment.status(), Some("PRIMARY" | "INACTIVE"));
    let mut others: Vec<_> = deployments.iter().filter(is_other).collect();
    others.sort_by_key(|deployment| millis(deployment.created_at()));
    let Some(&newest_other) = others.last() else { return };

    let is_rollback = is_rollback(primary, &others);
    schedule.change = if is_rollback {
        change(newest_other, Traffic::RollingBack)
    } else if schedule.staged {
        let arn = service.current_service_deployment.clone();
        change(primary, Traffic::Share(0.0)).map(|change| Change { arn, ..change })
    } else {
        change(primary, Traffic::Rolling)
    };
    if schedule.staged {
        // A green revision that a later deployment has overtaken never had production traffic.
        let completed = others.iter().rfind(|it| it.rollout_state() == Some(&DeploymentRolloutState::Completed));
        let blue = if is_rollback { completed } else { completed.or(others.first()) };
        schedule.admitted = [&primary].into_iter().chain(blue).filter_map(|it| it.id.clone()).collect();
        schedule.admitted.extend(schedule.change.iter().map(|change| change.id.clone()));
    }
}

/// ECS either makes the earlier deployment PRIMARY again, or starts a further one of the earlier task definition.
/// `others` has the oldest first.
fn is_rollback(primary: &sdk::Deployment, others: &[&sdk::Deployment]) -> bool {
    let Some((newest, earlier)) = others.split_last() else { return false };
    let is_reinstated = millis(primary.created_at()) < millis(newest.created_at());
    let says_so = primary.rollout_state_reason().is_some_and(|reason| reason.to_lowercase().contains("rolling back"));
    let repeats_earlier = newest.rollout_state() == Some(&DeploymentRolloutState::Failed)
        && earlier.iter().any(|deployment| deployment.task_definition() == primary.task_definition());
    is_reinstated || says_so || repeats_earlier
}

fn change(deployment: &sdk::Deployment, traffic: Traffic) -> Option<Change> {
    Some(Change { id: deployment.id.clone()?, created: millis(deployment.created_at()), traffic, arn: None })
}

#[cfg(test)]
mod tests {
    use DeploymentRolloutState::{Completed, Failed, InProgress};
    use aws_smithy_types::DateTime;

    use super::*;

    /// Its id is the second at which it was created.
    fn deployment(created: i64, status: &str, definition: &str, state: DeploymentRolloutState) -> sdk::Deployment {
        let named = sdk::Deployment::builder().id(created.to_string()).created_at(DateTime::from_secs(created));
        named.status(status).task_definition(definition).rollout_state(state).build()
    }

    fn new_revision(deployments: &[sdk::Deployment]) -> Option<(String, Traffic)> {
        let service = sdk::Service::builder().set_deployments(Some(deployments.to_vec())).build();
        read(&service, None).change.map(|change| (change.id, change.traffic))
    }

    #[test]
    fn a_service_with_one_deployment_is_at_rest() {
        assert_eq!(new_revision(&[deployment(1, "PRIMARY", "web:1", InProgress)]), None);
    }

    #[test]
    fn each_form_of_a_rollback_names_the_failed_revision() {
        let old = deployment(1, "ACTIVE", "web:1", Completed);
        let failed = deployment(2, "ACTIVE", "web:2", Failed);
        let unfinished = deployment(2, "ACTIVE", "web:2", InProgress);
        let further = deployment(3, "PRIMARY", "web:1", InProgress);
        let mut explained = further.clone();
        explained.rollout_state_reason = Some("ECS deployment alarms: Rolling back to deploymentId 1.".to_owned());
        let reinstated = deployment(1, "PRIMARY", "web:1", InProgress);

        for form in [&[reinstated, unfinished.clone()][..], &[explained, unfinished], &[further, failed, old]] {
            assert_eq!(new_revision(form), Some(("2".to_owned(), Traffic::RollingBack)), "{form:?}");
        }
    }

    #[test]
    fn a_fix_that_follows_a_failed_deployment_is_no_rollback() {
        let deployments = [
            deployment(3, "PRIMARY", "web:3", InProgress),
            deployment(2, "ACTIVE", "web:2", Failed),
            deployment(1, "ACTIVE", "web:1", Completed),
        ];
        assert_eq!(new_revision(&deployments), Some(("3".to_owned(), Traffic::Rolling)));
    }
}
