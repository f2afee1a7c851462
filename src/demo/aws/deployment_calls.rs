//! Deployments and task sets as ECS writes them, and the two calls that take a deployment's ARN.

use std::time::SystemTime;

use serde_json::{Value, json};

use super::model::{Account, Service, Task};
use super::rollout::{Deployment, DeploymentState, Strategy};
use super::shapes::{cluster_arn, definition_arn, seconds};
use super::wire::{Answer, Input, Refusal, short};
use super::{Status, arn};

/// Adds what `DescribeServices` says of a service's deployments. `path` is `CLUSTER/SERVICE`.
pub(super) fn add_to_service(described: &mut Value, path: &str, service: &Service, tasks: &[&Task]) {
    let rollouts = &service.rollouts;
    let running = |id: &str| {
        let own = tasks.iter().filter(|task| task.started_by.as_deref() == Some(id));
        own.filter(|task| task.last_status == Status::Running).count()
    };
    described["deploymentConfiguration"] = configuration(rollouts.strategy);
    if !rollouts.task_sets.is_empty() {
        let sets = rollouts.task_sets.iter().map(|set| {
            json!({
                "id": set.id,
                "taskSetArn": arn("ecs", &format!("task-set/{path}/{}", set.id)),
                "status": if set.is_primary { "PRIMARY" } else { "ACTIVE" },
                "taskDefinition": definition_arn(&set.definition),
                "createdAt": seconds(set.created),
                "runningCount": running(&set.id),
            })
        });
        described["deploymentController"] = json!({"type": "EXTERNAL"});
        described["taskSets"] = sets.collect();
        described["deployments"] = json!([]);
        return;
    }
    let deployments = rollouts.revisions.iter().enumerate().map(|(at, revision)| {
        json!({
            "id": revision.id,
            "status": if at == 0 { "PRIMARY" } else { "ACTIVE" },
            "taskDefinition": revision.definition.as_deref().or(service.definition.as_deref()).map(definition_arn),
            "desiredCount": if at == 0 { described["desiredCount"].clone() } else { json!(running(&revision.id)) },
            "runningCount": running(&revision.id),
            "createdAt": seconds(revision.created),
            "rolloutState": revision.state,
            "rolloutStateReason": revision.reason,
        })
    });
    let bare = service.deploying.then(|| json!({"status": "ACTIVE"}));
    described["deployments"] = deployments.chain(bare).collect();
    described["deploymentController"] = json!({"type": "ECS"});
    let current = rollouts.deployments.last().filter(|deployment| deployment.is_under_way());
    described["currentServiceDeployment"] = json!(current.map(|deployment| deployment_arn(path, deployment)));
}

fn configuration(strategy: Strategy) -> Value {
    let breaks = strategy == Strategy::CircuitBreaker;
    json!({
        "strategy": if strategy == Strategy::BlueGreen { "BLUE_GREEN" } else { "ROLLING" },
        "deploymentCircuitBreaker": {"enable": breaks, "rollback": breaks},
        "maximumPercent": 200,
        "minimumHealthyPercent": 100,
    })
}

pub(super) fn describe(account: &Account, input: &Input) -> Answer {
    let mut found = Vec::new();
    let mut failures = Vec::new();
    for asked in input.batch("serviceDeploymentArns", 20)? {
        let [cluster, name, key] = parse(asked, input)?;
        let service = account.clusters.get(cluster).and_then(|cluster| cluster.services.get(name));
        match service.and_then(|service| Some((service, service.rollouts.deployments.iter().find(|it| it.key == key)?)))
        {
            Some((service, deployment)) => found.push(shape(cluster, name, service, deployment)),
            None => failures.push(json!({"arn": asked, "reason": "MISSING"})),
        }
    }
    // AWS does not promise the order of the request.
    fastrand::shuffle(&mut found);
    Ok(json!({"serviceDeployments": found, "failures": failures}))
}

fn shape(cluster: &str, name: &str, service: &Service, deployment: &Deployment) -> Value {
    let path = format!("{cluster}/{name}");
    let revision = |id: &String, weight: Option<f64>| {
        let arn = arn("ecs", &format!("service-revision/{path}/{}", short(id)));
        json!({"arn": arn, "requestedProductionTrafficWeight": weight})
    };
    let sources = deployment.sources.iter().map(|id| {
        let is_blue = deployment.sources.last() == Some(id);
        revision(id, deployment.weight.map(|green| if is_blue { 100.0 - green } else { 0.0 }))
    });
    json!({
        "serviceDeploymentArn": deployment_arn(&path, deployment),
        "serviceArn": arn("ecs", &format!("service/{path}")),
        "clusterArn": cluster_arn(cluster),
        "status": match deployment.state {
            DeploymentState::InProgress => "IN_PROGRESS",
            DeploymentState::RollingBack => "ROLLBACK_IN_PROGRESS",
            DeploymentState::Completed => "SUCCESSFUL",
            DeploymentState::RolledBack => "ROLLBACK_SUCCESSFUL",
            DeploymentState::Stopped => "STOPPED",
        },
        "lifecycleStage": deployment.stage.filter(|_| deployment.is_under_way()),
        "sourceServiceRevisions": sources.collect::<Value>(),
        "targetServiceRevision": revision(&deployment.id, deployment.weight),
        "deploymentConfiguration": configuration(service.rollouts.strategy),
    })
}

pub(super) fn stop(account: &mut Account, input: &Input) -> Answer {
    let asked = input.required("serviceDeploymentArn")?;
    let [cluster, name, key] = parse(asked, input)?;
    if input.text("stopType") != Some("ROLLBACK") {
        return input.refuse("stopType must be ROLLBACK.");
    }
    let missing = || Refusal::new(400, "ServiceDeploymentNotFoundException", "The service deployment was not found.");
    let service = account.clusters.get_mut(cluster).and_then(|cluster| cluster.services.get_mut(name));
    let service = service.ok_or_else(missing)?;
    let deployment = service.rollouts.deployments.iter_mut().find(|it| it.key == key).ok_or_else(missing)?;
    if !deployment.is_under_way() {
        return Err(Refusal::new(400, "ConflictException", "The service deployment has already ended."));
    }
    deployment.stop_calls.push(SystemTime::now());
    service.roll_back("ECS deployment stopped by the user");
    Ok(json!({"serviceDeploymentArn": asked}))
}

fn deployment_arn(path: &str, deployment: &Deployment) -> String {
    arn("ecs", &format!("service-deployment/{path}/{}", deployment.key))
}

/// The cluster, the service and the deployment's own part.
fn parse<'a>(asked: &'a str, input: &Input) -> Answer<[&'a str; 3]> {
    let parts = asked.strip_prefix(&arn("ecs", "service-deployment/")).map(|path| path.split('/').collect::<Vec<_>>());
    match parts.map(<[&str; 3]>::try_from) {
        Some(Ok(parts)) => Ok(parts),
        _ => input.refuse("This is not the ARN of a service deployment."),
    }
}
