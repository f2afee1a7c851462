//! The calls that have ECS roll one deployment back.

use aws_sdk_ecs::types::{self as sdk, ServiceDeploymentStatus as Status, StopServiceDeploymentStopType};

use crate::aws::{Aws, Error, Kind};
use crate::discovery::{ServiceId, Traffic, deploys, schedule_of};

const NOT_CURRENT: &str = "ECS does not show it as the service's deployment in progress";

/// Succeeds if ECS is now rolling back the deployment `id`, whoever asked for that.
///
/// `registry` is the ARN of the Cloud Map service through which its tasks were found, if any.
pub async fn request(aws: &Aws, service_id: &ServiceId, id: &str, registry: Option<&str>) -> Result<(), String> {
    let service = describe_service(aws, service_id).await.map_err(cause)?;
    let schedule = schedule_of(&service, None);
    if registry.is_some_and(|arn| !schedule.registries.contains(arn)) {
        return Err(format!("ECS does not register {service_id} in the Cloud Map service that lists these tasks"));
    }
    if !service.task_sets().is_empty() {
        return Err("the service deploys by task sets, which only their controller can roll back".to_owned());
    }
    let change = schedule.change.filter(|change| change.id == id).ok_or(NOT_CURRENT)?;
    if change.traffic == Traffic::RollingBack {
        return Ok(());
    }

    // The stop names one deployment by its ARN, so it cannot hit another that begins meanwhile.
    let arn = service.current_service_deployment().ok_or(NOT_CURRENT)?;
    let deployment = describe_deployment(aws, arn).await.map_err(cause)?;
    let deployment = deployment.filter(|deployment| deploys(deployment, id)).ok_or(NOT_CURRENT)?;
    match deployment.status() {
        Some(Status::Pending | Status::InProgress) => stop(aws, arn).await.map_err(cause)?,
        Some(Status::RollbackRequested | Status::RollbackInProgress | Status::RollbackSuccessful) => return Ok(()),
        _ => return Err(NOT_CURRENT.to_owned()),
    }
    tracing::warn!("ecs:{service_id}: asked ECS to roll back the deployment {id}");
    Ok(())
}

async fn describe_service(aws: &Aws, service_id: &ServiceId) -> Result<sdk::Service, Error> {
    const ACTION: &str = "ecs:DescribeServices";
    let answer = aws.call(ACTION, |aws| {
        aws.ecs.describe_services().cluster(&service_id.cluster).services(&service_id.service).send()
    });
    let service = answer.await?.services.unwrap_or_default().pop();
    service.ok_or_else(|| Error::new(ACTION, Kind::NotFound, "there is no such service"))
}

async fn describe_deployment(aws: &Aws, arn: &str) -> Result<Option<sdk::ServiceDeployment>, Error> {
    let answer = aws.call("ecs:DescribeServiceDeployments", |aws| {
        aws.ecs.describe_service_deployments().service_deployment_arns(arn).send()
    });
    Ok(answer.await?.service_deployments.unwrap_or_default().pop())
}

async fn stop(aws: &Aws, arn: &str) -> Result<(), Error> {
    let answer = aws.call("ecs:StopServiceDeployment", |aws| {
        let request = aws.ecs.stop_service_deployment().service_deployment_arn(arn);
        request.stop_type(StopServiceDeploymentStopType::Rollback).send()
    });
    answer.await.map(drop)
}

/// AWS's message for a denial is long enough to push the fix out of the problem.
fn cause(error: Error) -> String {
    if error.kind == Kind::Denied { error.advice().to_string() } else { error.to_string() }
}
