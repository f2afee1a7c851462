//! From ECS's description of a task to its address, ports and health.

use std::net::IpAddr;

use aws_sdk_ecs::types::{self as sdk, HealthStatus, NetworkMode, TransportProtocol};

use super::cache::Cache;
use super::hosts::Hosts;
use super::round::required;
use super::{Mapping, Round, ServiceId, Status, Task, millis, short_name};
use crate::aws::Aws;

/// What cannot change, so is asked for once: task definitions and the addresses of container instances.
#[derive(Default)]
pub struct DetailsCache {
    definitions: Cache<Definition>,
    hosts: Hosts,
}

struct Definition {
    mode: NetworkMode,
    /// The names of the essential containers that have a health check.
    checked: Vec<String>,
    mappings: Vec<Mapping>,
}

impl DetailsCache {
    /// Fetches what `tasks` need and the caches lack.
    pub async fn fetch_missing(&mut self, aws: &Aws, cluster: &str, tasks: &[sdk::Task], round: &mut Round) {
        for arn in self.definitions.lacking(tasks.iter().filter_map(sdk::Task::task_definition_arn)) {
            const ACTION: &str = "ecs:DescribeTaskDefinition";
            let answer = aws.call(ACTION, |aws| aws.ecs.describe_task_definition().task_definition(arn).send()).await;
            match round.check(answer.and_then(|answer| required(ACTION, answer.task_definition))) {
                Some(described) => self.definitions.add(arn, definition(&described)),
                None if round.throttled() => break,
                None => {}
            }
        }
        let on_hosts =
            tasks.iter().filter(|task| self.definition(task).is_some_and(|it| it.mode != NetworkMode::Awsvpc));
        let arns = on_hosts.filter_map(sdk::Task::container_instance_arn).collect();
        self.hosts.fetch_missing(aws, cluster, arns, round).await;
    }

    /// `None` while a lookup is missing: what was known of the task then stays.
    pub fn task(&self, cluster: &str, task: &sdk::Task) -> Option<Task> {
        let definition = self.definition(task)?;
        let running = task.last_status() == Some("RUNNING") && task.desired_status() == Some("RUNNING");
        let address = match (&definition.mode, task.container_instance_arn()) {
            (NetworkMode::Awsvpc, _) => own_address(task).map(Ok),
            _ if !running => None,
            (NetworkMode::None, _) => Some(Err("its network mode is `none`; use awsvpc, bridge or host".to_owned())),
            (_, Some(host)) => Some(self.hosts.address(host)?),
            (_, None) => Some(Err("ECS does not say on which host it runs".to_owned())),
        };
        let bridged = !matches!(definition.mode, NetworkMode::Awsvpc | NetworkMode::Host);
        let status = if running { health(task, &definition.checked) } else { Status::Starting };
        Some(Task {
            id: short_name(task.task_arn()?).to_owned(),
            service_id: service(task)
                .map(|service| ServiceId { cluster: cluster.to_owned(), service: service.to_owned() }),
            interface: details(task)
                .find(|detail| detail.name() == Some("networkInterfaceId"))
                .and_then(|it| it.value.clone()),
            ip: address.clone().and_then(Result::ok),
            no_address: address.and_then(Result::err),
            port: None,
            mappings: if bridged { bindings(task) } else { definition.mappings.clone() },
            bridged,
            zone: task.availability_zone.clone(),
            revision: task.task_definition_arn().map(|arn| short_name(arn).to_owned()),
            membership: None,
            status,
            started_by: task.started_by().filter(|id| id.starts_with("ecs-svc/")).map(str::to_owned),
            started: task.started_at().map(|time| millis(Some(time))),
            drained: false,
            unchecked: definition.checked.is_empty(),
        })
    }

    fn definition(&self, task: &sdk::Task) -> Option<&Definition> {
        self.definitions.get(task.task_definition_arn()?)
    }
}

/// AWS's reference can be read as leaving a task `UNKNOWN` if only some of its essential containers have a check, as
/// with the sidecar. So those containers are asked too.
fn health(task: &sdk::Task, checked: &[String]) -> Status {
    let has_passed = |name: &String| {
        task.containers().iter().any(|it| it.name() == Some(name) && it.health_status() == Some(&HealthStatus::Healthy))
    };
    match task.health_status() {
        Some(HealthStatus::Unhealthy) => Status::Unhealthy,
        Some(HealthStatus::Healthy) => Status::Healthy,
        _ if checked.iter().all(has_passed) => Status::Healthy,
        _ => Status::Starting,
    }
}

/// Keeps only these few facts, and never the environment, which may hold secrets.
fn definition(definition: &sdk::TaskDefinition) -> Definition {
    let containers = definition.container_definitions();
    let mappings = containers.iter().flat_map(|container| {
        let tcp = container.port_mappings().iter().filter(|it| it.protocol() != Some(&TransportProtocol::Udp));
        tcp.filter_map(|it| mapping(container.name(), it.container_port(), it.container_port()))
    });
    let checked = containers.iter().filter(|it| it.health_check().is_some() && it.essential() != Some(false));
    Definition {
        mode: definition.network_mode().cloned().unwrap_or(NetworkMode::Bridge),
        checked: checked.map(|it| it.name().unwrap_or_default().to_owned()).collect(),
        mappings: mappings.collect(),
    }
}

fn bindings(task: &sdk::Task) -> Vec<Mapping> {
    let bound = task.containers().iter().flat_map(|container| {
        let tcp = container.network_bindings().iter().filter(|it| it.protocol() != Some(&TransportProtocol::Udp));
        tcp.filter_map(|it| mapping(container.name(), it.container_port(), it.host_port()))
    });
    let mut mappings: Vec<_> = bound.collect();
    // Docker lists each binding once for IPv4 and once for IPv6.
    mappings.sort_by(|a, b| (&a.container, a.port).cmp(&(&b.container, b.port)));
    mappings.dedup_by(|a, b| (&a.container, a.port) == (&b.container, b.port));
    mappings
}

fn mapping(container: Option<&str>, port: Option<i32>, host_port: Option<i32>) -> Option<Mapping> {
    Some(Mapping {
        container: container?.to_owned(),
        port: port?.try_into().ok()?,
        host_port: host_port?.try_into().ok()?,
    })
}

/// `None` for a task that `RunTask` started.
pub fn service(task: &sdk::Task) -> Option<&str> {
    task.group()?.strip_prefix("service:")
}

fn details(task: &sdk::Task) -> impl Iterator<Item = &sdk::KeyValuePair> {
    task.attachments().iter().flat_map(sdk::Attachment::details)
}

/// IPv4 where the task has both.
pub fn own_address(task: &sdk::Task) -> Option<IpAddr> {
    let interfaces = task.containers().iter().flat_map(sdk::Container::network_interfaces);
    let details = details(task).filter(|detail| matches!(detail.name(), Some("privateIPv4Address" | "ipv6Address")));
    interfaces
        .flat_map(|interface| [interface.private_ipv4_address(), interface.ipv6_address()])
        .chain(details.map(sdk::KeyValuePair::value))
        .filter_map(|address| address?.parse().ok())
        .min_by_key(IpAddr::is_ipv6)
}

#[test]
fn a_task_of_unknown_health_serves_once_each_checked_container_has_passed() {
    let container = |name: &str, status| sdk::Container::builder().name(name).health_status(status).build();
    let task = sdk::Task::builder()
        .health_status(HealthStatus::UnknownValue)
        .containers(container("app", HealthStatus::UnknownValue))
        .containers(container("sidecar", HealthStatus::Healthy))
        .build();
    assert_eq!(health(&task, &["sidecar".to_owned()]), Status::Healthy);
    assert_eq!(health(&task, &["sidecar".to_owned(), "app".to_owned()]), Status::Starting);
}
