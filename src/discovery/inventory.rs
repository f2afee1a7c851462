//! What each source last said. These types are also the format of the snapshot in `state`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Traffic;
use crate::config::TaskHosts;
use crate::config::tags::Tags;

/// Sources are keyed as the configuration writes them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Inventory {
    pub clusters: BTreeMap<String, Arc<Cluster>>,
    pub namespaces: BTreeMap<String, Arc<Namespace>>,
    /// By `host:port`, or by the name alone for SRV records.
    pub names: BTreeMap<String, Vec<SocketAddr>>,
    /// Tasks that ECS is stopping, whoever still lists them.
    pub stopped: BTreeSet<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cluster {
    pub services: BTreeMap<String, Description>,
    /// By id. Those that are still starting are here too.
    pub tasks: BTreeMap<String, Task>,
    /// The last list of tasks came from ECS just now, not from memory.
    #[serde(skip)]
    pub fresh: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Description {
    /// Only those that berthgate reads, since other tags may hold anything.
    pub tags: Tags,
    /// In milliseconds since 1970.
    pub created: i64,
    /// Only an ECS service has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<Schedule>,
}

/// How ECS runs a service's tasks.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Schedule {
    pub desired_count: u32,
    /// A new revision first runs without production traffic: the service deploys blue/green or by task sets.
    pub staged: bool,
    /// The ids of the deployments or task sets whose tasks may get requests.
    pub admitted: BTreeSet<String>,
    pub change: Option<Change>,
    /// It has a target group, whose health checks hold a deployment back.
    pub load_balanced: bool,
    /// The ARNs of the Cloud Map services in which ECS registers its tasks.
    pub registries: BTreeSet<String>,
}

/// The deployment or task set that brings a new revision, or whose revision is being taken back.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Change {
    /// `ecs-svc/ID`.
    pub id: String,
    /// In milliseconds since 1970.
    pub created: i64,
    pub traffic: Traffic,
    /// For a blue/green deployment, the ARN by which its stage is asked for.
    pub arn: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Namespace {
    pub name: String,
    pub services: BTreeMap<String, Registry>,
}

/// A Cloud Map service.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Registry {
    pub description: Description,
    /// Sorted by id.
    pub instances: Vec<Task>,
    /// The ECS services behind it. They are remembered while it has no instance, so that its route stays.
    #[serde(rename = "links")]
    pub ecs_services: BTreeSet<ServiceId>,
    /// Service Connect registers its instances.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub service_connect: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub arn: Option<String>,
}

/// An ECS service.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServiceId {
    pub cluster: String,
    pub service: String,
}

/// An ECS task or a Cloud Map instance.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub id: String,
    #[serde(rename = "link")]
    pub service_id: Option<ServiceId>,
    pub ip: Option<IpAddr>,
    /// Why it has no `ip`, and the fix.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub no_address: Option<String>,
    /// The port that Cloud Map lists.
    pub port: Option<u16>,
    pub mappings: Vec<Mapping>,
    /// In bridge mode a container's port is reached only through its mapping.
    pub bridged: bool,
    pub zone: Option<String>,
    pub revision: Option<String>,
    pub status: Status,
    /// The id of its network interface, in awsvpc mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// Set for a task that a [`TaskWatch`](super::TaskWatch) has picked. Format 1 of the snapshot fixes its key.
    #[serde(rename = "preview", default, skip_serializing_if = "Option::is_none")]
    pub membership: Option<Membership>,
    /// `ecs-svc/ID`: the deployment or task set that a service's task belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub started_by: Option<String>,
    /// When it became RUNNING, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub started: Option<i64>,
    /// It has the tag `berthgate.drain=true`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub drained: bool,
    /// No essential container of it has a health check.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unchecked: bool,
}

/// Places a task in a named group of tasks that belong to no service.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub name: String,
    /// When its launch began, in milliseconds since 1970, and a random number. Zeros if that is unknown.
    pub launch: (u64, u16),
    /// How many tasks that launch has.
    pub size: usize,
    /// In milliseconds since 1970.
    pub created: i64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mapping {
    pub container: String,
    pub port: u16,
    pub host_port: u16,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    #[default]
    Starting,
    Healthy,
    Unhealthy,
}

impl ServiceId {
    pub fn new(cluster: &str, service: &str) -> Self {
        Self { cluster: short_name(cluster).to_owned(), service: short_name(service).to_owned() }
    }
}

impl std::fmt::Display for ServiceId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.cluster, self.service)
    }
}

impl Inventory {
    /// The tasks that have a host name under `hosts`, those that are starting too.
    pub fn hosted(&self, hosts: &TaskHosts) -> impl Iterator<Item = &Task> {
        let tasks = self.clusters.get(&hosts.cluster).into_iter().flat_map(|cluster| cluster.tasks.values());
        tasks.filter(|task| !self.stopped.contains(&task.id)).filter(|task| match &hosts.service {
            Some(service) => {
                task.service_id.as_ref().is_some_and(|service_id| service_id.service == short_name(service))
            }
            None => task.revision.as_deref().map(family) == hosts.family.as_deref(),
        })
    }
}

/// Of a task definition's ARN or `family:revision`.
pub(super) fn family(definition: &str) -> &str {
    short_name(definition).split(':').next().unwrap_or_default()
}

impl Task {
    /// Where to reach the task, given the port and container that its service asks for.
    pub fn address(&self, port: Option<u16>, container: Option<&str>) -> Result<SocketAddr, String> {
        let Some(ip) = self.ip else {
            let cause = self.no_address.as_deref().unwrap_or("it has no IP address");
            return Err(format!("task {} is left out: {cause}", self.id));
        };
        let mappings = || self.mappings.iter().filter(|mapping| container.is_none_or(|name| name == mapping.container));
        if let Some(name) = container
            && !self.mappings.is_empty()
            && port.is_none()
            && mappings().count() == 0
        {
            return Err(format!("no container `{name}` maps a port; check its name in the task definition"));
        }
        let listed = if container.is_none() || self.mappings.is_empty() { self.port } else { None };
        let port = match (port, listed) {
            (Some(port), _) if !self.bridged => port,
            (Some(port), _) => match mappings().find(|mapping| mapping.port == port) {
                Some(mapping) => mapping.host_port,
                None => {
                    return Err(format!(
                        "the task does not map port {port}; add it to portMappings, or correct `port`"
                    ));
                }
            },
            (None, Some(listed)) => listed,
            (None, None) => match mappings().collect::<Vec<_>>()[..] {
                [only] => only.host_port,
                [] => return Err("no port is known; set `port` (as a tag: berthgate.port)".to_owned()),
                ref several => {
                    let ports: Vec<_> = several.iter().map(|mapping| mapping.port.to_string()).collect();
                    let ports = ports.join(", ");
                    return Err(format!(
                        "the task has several ports ({ports}); choose one with `port` (as a tag: berthgate.port)"
                    ));
                }
            },
        };
        Ok(SocketAddr::new(ip, port))
    }
}

/// ECS refuses a whole batch for one id of another shape.
pub fn is_task_id(id: &str) -> bool {
    matches!(id.len(), 32 | 36) && id.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

/// The name or id at the end of an ARN.
pub fn short_name(arn: &str) -> &str {
    arn.rsplit('/').next().unwrap_or(arn)
}

pub(super) fn own_tags<'a>(tags: impl Iterator<Item = (&'a str, &'a str)>) -> Tags {
    tags.filter_map(|(key, value)| crate::config::tags::kept(key, value)).collect()
}

pub fn millis(time: Option<&aws_smithy_types::DateTime>) -> i64 {
    time.and_then(|time| time.to_millis().ok()).unwrap_or_default()
}
