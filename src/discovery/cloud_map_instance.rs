//! From a Cloud Map instance's attributes to its address, health and ECS service.

use std::net::IpAddr;

use aws_sdk_servicediscovery::types::{HealthStatus, HttpInstanceSummary};

use super::{ServiceId, Status, Task, short_name};

const ADDRESSES: [&str; 2] = ["AWS_INSTANCE_IPV4", "AWS_INSTANCE_IPV6"];

/// `checked` says that the service has a health check; without one, its instances' health means nothing.
pub fn task(instance: &HttpInstanceSummary, checked: bool) -> Task {
    let text = |key| attribute(instance, key).map(str::to_owned);
    let healthy = match instance.health_status() {
        Some(HealthStatus::Healthy) => true,
        Some(HealthStatus::Unhealthy) => false,
        _ => !checked,
    };
    let address = address(instance);
    Task {
        id: instance.instance_id().unwrap_or_default().to_owned(),
        service_id: ecs_service(instance),
        ip: address.clone().ok(),
        no_address: address.err(),
        port: attribute(instance, "AWS_INSTANCE_PORT").and_then(|port| port.parse().ok()),
        zone: text("AVAILABILITY_ZONE").or_else(|| text("AvailabilityZone")),
        revision: text("ECS_TASK_DEFINITION_FAMILY"),
        status: if healthy { Status::Healthy } else { Status::Unhealthy },
        ..Task::default()
    }
}

pub fn is_of_service_connect(instance: &HttpInstanceSummary) -> bool {
    attribute(instance, "DeploymentId").is_some() && attribute(instance, "ECS_SERVICE_NAME").is_none()
}

fn attribute<'a>(instance: &'a HttpInstanceSummary, key: &str) -> Option<&'a str> {
    Some(instance.attributes()?.get(key)?.trim())
}

/// The error says why there is none.
fn address(instance: &HttpInstanceSummary) -> Result<IpAddr, String> {
    let given = || ADDRESSES.into_iter().filter_map(|key| Some((key, attribute(instance, key)?)));
    if let Some(address) = given().find_map(|(_, value)| value.parse().ok()) {
        return Ok(address);
    }
    if let Some((key, value)) = given().next() {
        return Err(format!("its {key}, `{value}`, is no IP address; register it again"));
    }
    match attribute(instance, "AWS_INSTANCE_CNAME").or_else(|| attribute(instance, "AWS_ALIAS_DNS_NAME")) {
        Some(name) => Err(format!("it has the name {name} and no IP address; use that name in a `dns` upstream")),
        None => Err("it has no IP address; register it with AWS_INSTANCE_IPV4 or AWS_INSTANCE_IPV6".to_owned()),
    }
}

/// Service discovery names the cluster and the service. Service Connect gives only a task set, as
/// `arn:aws:ecs:REGION:ACCOUNT:task-set/CLUSTER/SERVICE/ecs-svc/ID`.
fn ecs_service(instance: &HttpInstanceSummary) -> Option<ServiceId> {
    let named = attribute(instance, "ECS_CLUSTER_NAME").zip(attribute(instance, "ECS_SERVICE_NAME"));
    if let Some((cluster, service)) = named {
        return Some(ServiceId { cluster: short_name(cluster).to_owned(), service: service.to_owned() });
    }
    let (_, task_set) = attribute(instance, "DeploymentId")?.strip_prefix("arn:")?.split_once(":task-set/")?;
    match task_set.split('/').collect::<Vec<_>>()[..] {
        [cluster, service, _, ..] if !cluster.is_empty() && !service.is_empty() => {
            Some(ServiceId::new(cluster, service))
        }
        _ => None,
    }
}
