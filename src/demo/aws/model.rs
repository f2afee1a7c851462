//! What the stand-in's account holds.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant, SystemTime};

use serde_json::Value;

use super::REGION;
use super::rollout::Rollouts;
use super::wire::short;

/// ECS's default for how long a container may outlive its SIGTERM.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) type Pairs = BTreeMap<String, String>;

#[derive(Default)]
pub(super) struct Account {
    pub clusters: BTreeMap<String, Cluster>,
    /// By `family:revision`.
    pub definitions: BTreeMap<String, Definition>,
    /// By id.
    pub namespaces: BTreeMap<String, Namespace>,
    /// Cloud Map's services, by id.
    pub registries: BTreeMap<String, Registry>,
    /// How long a registration or deregistration takes to show.
    pub lag: Duration,
    /// Rounds of polling, by cluster or Cloud Map service.
    pub polls: BTreeMap<String, u64>,
    /// By family, or by `family:revision`.
    pub behaviours: BTreeMap<String, Behaviour>,
    /// The ids of the tasks that the scheduler has yet to take up.
    pub unstarted: Vec<String>,
    /// Each `RunTask` and its answer.
    pub client_tokens: BTreeMap<String, (Value, Value)>,
    /// The action and input of each call that changes ECS.
    pub changes: Vec<(String, Value)>,
    /// By group and stream, oldest first.
    pub logs: BTreeMap<(String, String), Vec<Event>>,
    /// Sums, by the first second of their minute.
    pub metrics: BTreeMap<Metric, BTreeMap<i64, f64>>,
    serial: u64,
}

impl Account {
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Seconds since the epoch. Each call is a second later, so that no two things are equally old.
    pub fn next_birthday(&mut self) -> f64 {
        (1_767_225_600 + self.next_serial()) as f64
    }

    /// Finds a definition by its ARN, by `family:revision`, or a family's newest.
    pub fn definition(&self, name: &str) -> Option<(&String, &Definition)> {
        let name = short(name);
        let newest = self.definitions.values().filter(|definition| definition.family == name).count();
        self.definitions.get_key_value(name).or_else(|| self.definitions.get_key_value(&format!("{name}:{newest}")))
    }

    /// Returns the task's id.
    pub fn add_task(&mut self, cluster: &str, mut record: TaskRecord) -> String {
        let id = format!("{:032x}", fastrand::u128(..));
        let cluster = self.clusters.get_mut(cluster).expect("no such cluster");
        if let Some(service) = record.task.service.as_ref().and_then(|name| cluster.services.get_mut(name)) {
            let task = &mut record.task;
            task.started_by.get_or_insert_with(|| service.rollouts.starter(&task.definition).to_owned());
            if service.rollouts.current().is_none() {
                service.definition = Some(task.definition.clone());
            }
        }
        cluster.tasks.insert(id.clone(), record);
        id
    }

    pub fn record(&mut self, id: &str) -> Option<&mut TaskRecord> {
        self.clusters.values_mut().find_map(|cluster| cluster.tasks.get_mut(id))
    }

    pub fn tasks(&self) -> impl Iterator<Item = &Task> {
        self.clusters.values().flat_map(|cluster| cluster.tasks.values()).map(|record| &record.task)
    }

    /// The tasks that share their host's address, and so stand for a container instance.
    pub fn hosted_tasks(&self) -> impl Iterator<Item = &Task> {
        self.tasks().filter(|task| self.definitions[&task.definition].network != Network::Awsvpc)
    }
}

#[derive(Default)]
pub(super) struct Cluster {
    pub services: BTreeMap<String, Service>,
    /// By id.
    pub tasks: BTreeMap<String, TaskRecord>,
}

#[derive(Default)]
pub(super) struct Service {
    pub tags: Pairs,
    pub created: f64,
    /// A deleted service is not listed, but can still be described.
    pub active: bool,
    /// Until this is set, the scheduler leaves the service alone, and its count is that of its tasks.
    pub desired: Option<usize>,
    /// The count that a deployment was given, if the scheduler leaves the service alone.
    pub stated_count: Option<usize>,
    /// What the scheduler starts.
    pub definition: Option<String>,
    pub network: Option<Value>,
    pub deploying: bool,
    pub rollouts: Rollouts,
    pub load_balanced: bool,
    /// The ARN of its Cloud Map service.
    pub registry: Option<String>,
}

impl Service {
    /// Does nothing unless a deployment is in progress. `who` begins the reason that ECS gives.
    pub fn roll_back(&mut self, who: &str) {
        self.rollouts.roll_back(who);
        if let Some(definition) = &self.rollouts.revisions[0].definition {
            self.definition = Some(definition.clone());
        }
    }
}

pub(super) struct TaskRecord {
    pub task: Task,
    pub version: u64,
    pub created: SystemTime,
    /// When it began to stop.
    pub stopping: Option<SystemTime>,
    /// The scheduler runs it, and says when it has stopped.
    pub scheduled: bool,
    /// It has got as far as running, and passing its health check if it has one.
    pub is_ready: bool,
}

impl TaskRecord {
    pub fn new(task: Task) -> Self {
        Self {
            created: task.started.unwrap_or_else(SystemTime::now),
            stopping: None,
            is_ready: task.last_status == Status::Running,
            task,
            version: 1,
            scheduled: false,
        }
    }

    /// The first reason stays.
    pub fn stop(&mut self, stop: Stop) {
        self.task.desired_status = Status::Stopped;
        self.task.stop.get_or_insert(stop);
        self.stopping.get_or_insert_with(SystemTime::now);
        if !self.scheduled {
            self.task.last_status = Status::Stopped;
        }
        self.version += 1;
    }
}

/// The error names the rule of AWS that the tags break.
pub(super) fn check_tags(tags: &[(String, String)]) -> Result<(), String> {
    let fits = |text: &str, most: usize| {
        text.chars().count() <= most && text.chars().all(|c| c.is_alphanumeric() || " _.:/=+-@".contains(c))
    };
    if tags.len() > 50 {
        return Err("AWS allows 50 tags".to_owned());
    }
    for (at, (key, value)) in tags.iter().enumerate() {
        let is_taken = key.to_ascii_lowercase().starts_with("aws:") || tags[..at].iter().any(|(other, _)| other == key);
        if key.is_empty() || is_taken || !fits(key, 128) || !fits(value, 256) {
            return Err(format!("AWS refuses the tag {key}={value}"));
        }
    }
    Ok(())
}

pub(super) struct Namespace {
    pub name: String,
    pub http_name: String,
    pub created: f64,
}

pub(super) struct Registry {
    pub namespace_id: String,
    pub name: String,
    pub tags: Pairs,
    pub attributes: Pairs,
    pub created: f64,
    pub revision: u64,
    pub instances: BTreeMap<String, Registration>,
}

pub(super) struct Registration {
    pub instance: Instance,
    pub from: Instant,
    pub until: Option<Instant>,
}

impl Registration {
    pub fn is_visible(&self) -> bool {
        let now = Instant::now();
        self.from <= now && self.until.is_none_or(|until| now < until)
    }
}

/// One revision of a task definition.
#[derive(Debug, Clone)]
pub struct Definition {
    pub family: String,
    pub network: Network,
    pub containers: Vec<Container>,
}

impl Definition {
    /// One container, `app`, with one port.
    pub fn new(family: &str, network: Network, port: u16) -> Self {
        Self { family: family.to_owned(), network, containers: vec![Container::new("app", &[port])] }
    }

    /// How long after ECS has begun to stop a task this container gets SIGTERM. It waits for those that depend on it.
    pub(super) fn sigterm_delay(&self, container: &str) -> Duration {
        let dependents = self.containers.iter().filter(|other| other.depends_on.as_deref() == Some(container));
        dependents
            .map(|other| self.sigterm_delay(&other.name) + other.linger.min(STOP_TIMEOUT))
            .max()
            .unwrap_or_default()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Network {
    Awsvpc,
    Bridge,
    Host,
}

#[derive(Debug, Clone)]
pub struct Container {
    pub name: String,
    pub ports: Vec<u16>,
    pub essential: bool,
    pub health_check: bool,
    /// Whether it uses the `awslogs` driver.
    pub logs: bool,
    /// The container that starts before it, and stops after it.
    pub depends_on: Option<String>,
    /// How long it keeps running after SIGTERM.
    pub linger: Duration,
}

impl Container {
    /// An essential container with no health check.
    pub fn new(name: &str, ports: &[u16]) -> Self {
        Self {
            name: name.to_owned(),
            ports: ports.to_vec(),
            essential: true,
            health_check: false,
            logs: true,
            depends_on: None,
            linger: Duration::ZERO,
        }
    }
}

/// An ECS task.
#[derive(Debug, Clone)]
pub struct Task {
    /// `None` for a task that was run on its own.
    pub service: Option<String>,
    /// `family:revision`.
    pub definition: String,
    /// Its own address under awsvpc, else its host's.
    pub ip: IpAddr,
    /// From 198.51.100.0/24. Only EC2 tells it, and nothing listens there.
    pub public_ip: Option<Ipv4Addr>,
    /// Its host is no EC2 instance, but one of ECS Anywhere.
    pub external: bool,
    /// In bridge mode, the host's port for each container port.
    pub host_ports: BTreeMap<u16, u16>,
    pub last_status: Status,
    pub desired_status: Status,
    pub health: Health,
    pub zone: String,
    /// Listed, but reported under `failures` when described, as when reads lag writes.
    pub missing: bool,
    pub tags: Pairs,
    /// The overrides of each container that has any.
    pub environment: Vec<(String, Pairs)>,
    /// Default for a service's task: the id of the deployment or task set that has its definition.
    pub started_by: Option<String>,
    /// When it became RUNNING. Default: when it was added.
    pub started: Option<SystemTime>,
    pub stop: Option<Stop>,
}

/// Why a task stopped.
#[derive(Debug, Clone)]
pub struct Stop {
    pub code: &'static str,
    pub reason: String,
    /// `None` if its containers never ran.
    pub exit_code: Option<i32>,
}

impl Stop {
    pub fn failed(reason: &str) -> Self {
        Self { code: "TaskFailedToStart", reason: reason.to_owned(), exit_code: None }
    }

    pub fn exited(exit_code: i32) -> Self {
        let reason = "Essential container in task exited".to_owned();
        Self { code: "EssentialContainerExited", reason, exit_code: Some(exit_code) }
    }
}

impl Task {
    /// A running task of `service`.
    pub fn new(service: &str, definition: &str, ip: IpAddr) -> Self {
        Self {
            service: Some(service.to_owned()),
            definition: definition.to_owned(),
            ip,
            public_ip: None,
            external: false,
            host_ports: BTreeMap::new(),
            last_status: Status::Running,
            desired_status: Status::Running,
            health: Health::Unknown,
            zone: format!("{REGION}a"),
            missing: false,
            tags: Pairs::new(),
            environment: Vec::new(),
            started_by: None,
            started: None,
            stop: None,
        }
    }

    pub(super) fn family(&self) -> &str {
        self.definition.split(':').next().unwrap_or_default()
    }

    /// Names the task's host in container instance ARNs and EC2 instance ids.
    pub(super) fn host_id(&self) -> String {
        match self.ip {
            IpAddr::V4(ip) => format!("{:017x}", ip.to_bits()),
            IpAddr::V6(ip) => format!("{:017x}", ip.to_bits()),
        }
    }
}

/// A task's stages, in their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Provisioning,
    Pending,
    Activating,
    Running,
    Deactivating,
    Stopping,
    Deprovisioning,
    Stopped,
}

impl Status {
    pub(super) fn wire(self) -> String {
        format!("{self:?}").to_ascii_uppercase()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Healthy,
    Unhealthy,
    Unknown,
}

impl Health {
    pub(super) fn wire(self) -> String {
        format!("{self:?}").to_ascii_uppercase()
    }
}

/// A Cloud Map instance.
#[derive(Debug, Clone)]
pub struct Instance {
    pub id: String,
    pub health: Health,
    pub attributes: BTreeMap<String, String>,
}

impl Instance {
    /// A healthy instance. One that stands for an A record has no port.
    pub fn new(id: &str, ip: IpAddr, port: Option<u16>) -> Self {
        let key = if ip.is_ipv4() { "AWS_INSTANCE_IPV4" } else { "AWS_INSTANCE_IPV6" };
        let port = port.map(|port| ("AWS_INSTANCE_PORT".to_owned(), port.to_string()));
        let attributes = [(key.to_owned(), ip.to_string())].into_iter().chain(port).collect();
        Self { id: id.to_owned(), health: Health::Healthy, attributes }
    }

    pub fn with(mut self, key: &str, value: &str) -> Self {
        self.attributes.insert(key.to_owned(), value.to_owned());
        self
    }
}

/// A metric's identity.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metric {
    pub namespace: String,
    pub name: String,
    pub dimensions: Pairs,
}

/// How a family's tasks start. A task that is on its way follows a change.
#[derive(Debug, Clone, Default)]
pub struct Behaviour {
    /// From `RunTask` to RUNNING.
    pub start: Duration,
    /// Stay PENDING.
    pub held: bool,
    /// Be RUNNING, but refuse connections.
    pub deaf: bool,
    /// Fail the container health check, if there is one, and be stopped for it.
    pub unhealthy: bool,
    /// Stop instead of serving: after RUNNING if there is an exit code, else before.
    pub end: Option<Stop>,
    /// Start nothing, and give this reason under `failures`.
    pub no_capacity: Option<String>,
}

pub(super) struct Event {
    pub milliseconds: i64,
    pub message: String,
}
