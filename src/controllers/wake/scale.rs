//! An ECS service's desired count.

use crate::aws::{Aws, Error, Kind};
use crate::discovery::ServiceId;

pub struct ServiceStatus {
    pub desired: i32,
    pub deploying: bool,
}

pub async fn read(aws: &Aws, service_id: &ServiceId) -> Result<ServiceStatus, Error> {
    const ACTION: &str = "ecs:DescribeServices";
    let answer = aws.call(ACTION, |aws| {
        aws.ecs.describe_services().cluster(&service_id.cluster).services(&service_id.service).send()
    });
    let service = answer.await?.services.unwrap_or_default().pop();
    let service = service.ok_or_else(|| Error::new(ACTION, Kind::NotFound, "there is no such service"))?;
    // CodeDeploy and external controllers deploy through task sets.
    let deploying = service.deployments().len() > 1 || service.task_sets().len() > 1;
    Ok(ServiceStatus { desired: service.desired_count, deploying })
}

pub async fn set(aws: &Aws, service_id: &ServiceId, count: i32) -> Result<(), Error> {
    let call = aws.call("ecs:UpdateService", |aws| {
        aws.ecs.update_service().cluster(&service_id.cluster).service(&service_id.service).desired_count(count).send()
    });
    call.await.map(drop)
}
