//! Changes to the stand-in's account: what a user or the ECS scheduler would do.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::model::{Account, Namespace, Pairs, Registration, Registry, Service, TaskRecord, check_tags};
use super::{Aws, Definition, Instance, REGION, Status, Task, arn, shapes};

/// ECS.
impl Aws {
    pub fn add_cluster(&self, cluster: &str) {
        self.shared.account.lock().clusters.entry(cluster.to_owned()).or_default();
    }

    /// Registers the family's next revision, and returns `family:revision`.
    pub fn define(&self, definition: Definition) -> String {
        let definitions = &mut self.shared.account.lock().definitions;
        let revision = 1 + definitions.values().filter(|other| other.family == definition.family).count();
        let name = format!("{}:{revision}", definition.family);
        definitions.insert(name.clone(), definition);
        name
    }

    /// Creates a service, or replaces its tags. Panics on a tag that AWS would refuse.
    pub fn put_service(&self, cluster: &str, name: &str, tags: &[(&str, &str)]) {
        let mut account = self.shared.account.lock();
        let now = account.next_birthday();
        let services = &mut account.clusters.get_mut(cluster).expect("no such cluster").services;
        let old = services.remove(name).filter(|service| service.active);
        let service = old.unwrap_or(Service { created: now, active: true, ..Service::default() });
        services.insert(name.to_owned(), Service { tags: checked_tags(tags), ..service });
    }

    /// Has the scheduler keep `count` tasks of `definition` for a service.
    pub fn scale(&self, cluster: &str, name: &str, definition: &str, count: usize) {
        assert!(self.shared.account.lock().definitions.contains_key(definition), "no such task definition");
        self.change_service(cluster, name, |it| (it.desired, it.definition) = (Some(count), Some(definition.into())));
    }

    /// Gives a service a second deployment, or ends it.
    pub fn set_deploying(&self, cluster: &str, name: &str, deploying: bool) {
        self.change_service(cluster, name, |service| service.deploying = deploying);
    }

    pub fn set_network(&self, cluster: &str, name: &str, subnets: &[&str], security_groups: &[&str]) {
        let network = json!({"subnets": subnets, "securityGroups": security_groups, "assignPublicIp": "DISABLED"});
        self.change_service(cluster, name, |service| service.network = Some(json!({"awsvpcConfiguration": network})));
    }

    pub(super) fn change_service<T>(&self, cluster: &str, name: &str, change: impl FnOnce(&mut Service) -> T) -> T {
        let mut account = self.shared.account.lock();
        let cluster = account.clusters.get_mut(cluster).expect("no such cluster");
        change(cluster.services.get_mut(name).expect("no such service"))
    }

    /// Deletes a service and stops its tasks.
    pub fn remove_service(&self, cluster: &str, name: &str) {
        let mut account = self.shared.account.lock();
        let cluster = account.clusters.get_mut(cluster).expect("no such cluster");
        cluster.services.get_mut(name).expect("no such service").active = false;
        for record in cluster.tasks.values_mut().filter(|record| record.task.service.as_deref() == Some(name)) {
            stop(&mut record.task);
            record.version += 1;
        }
    }

    /// Adds a task, and returns its id.
    pub fn run_task(&self, cluster: &str, task: Task) -> String {
        assert!(task.ip.is_loopback(), "{} is not a loopback address", task.ip);
        let mut account = self.shared.account.lock();
        assert!(account.definitions.contains_key(&task.definition), "no such task definition");
        account.add_task(cluster, TaskRecord::new(task))
    }

    /// A cluster's tasks with their ids, oldest first.
    pub fn tasks(&self, cluster: &str) -> Vec<(String, Task)> {
        let account = self.shared.account.lock();
        let mut records: Vec<_> = account.clusters[cluster].tasks.iter().collect();
        records.sort_by_key(|(_, record)| record.created);
        records.into_iter().map(|(id, record)| (id.clone(), record.task.clone())).collect()
    }

    /// The input of each `RunTask`, `StopTask`, `UpdateService` or `StopServiceDeployment` that met no injected fault.
    pub fn inputs(&self, action: &str) -> Vec<Value> {
        let account = self.shared.account.lock();
        account.changes.iter().filter(|(name, _)| name == action).map(|(_, input)| input.clone()).collect()
    }

    /// Changes a task and raises its version.
    pub fn update_task(&self, id: &str, change: impl FnOnce(&mut Task)) {
        let mut account = self.shared.account.lock();
        let record = account.record(id).expect("no such task");
        change(&mut record.task);
        record.version += 1;
    }

    /// Replaces a task's tags. That is no change of its state, so its version stays.
    /// Panics on a tag that AWS would refuse.
    pub fn tag_task(&self, id: &str, tags: &[(&str, &str)]) {
        self.shared.account.lock().record(id).expect("no such task").task.tags = checked_tags(tags);
    }

    pub fn stop_task(&self, id: &str) {
        self.update_task(id, stop);
    }

    /// Drops every trace of a task, as ECS does some time after it has stopped.
    pub fn forget_task(&self, id: &str) {
        for cluster in self.shared.account.lock().clusters.values_mut() {
            cluster.tasks.remove(id);
        }
    }

    /// The EventBridge event for the task's present state.
    pub fn task_event(&self, id: &str) -> Value {
        let account = self.shared.account.lock();
        let (cluster, record) = find_task(&account, id);
        shapes::event(cluster, id, record, &account.definitions[&record.task.definition])
    }

    /// The instance that Service Connect would register for one port of a task. It has no `ECS_*` attribute.
    pub fn service_connect_instance_of(&self, id: &str, port: u16) -> Instance {
        let account = self.shared.account.lock();
        let (cluster, TaskRecord { task, .. }) = find_task(&account, id);
        let service = task.service.as_deref().expect("only a service's tasks are registered");
        Instance::new(id, task.ip, Some(port))
            .with("AvailabilityZone", &task.zone)
            .with("DeploymentId", &arn("ecs", &format!("task-set/{cluster}/{service}/ecs-svc/1234567890123456789")))
    }

    /// The instance that ECS's service discovery would register in Cloud Map for a task.
    pub fn instance_of(&self, id: &str, port: Option<u16>) -> Instance {
        let account = self.shared.account.lock();
        let (cluster, TaskRecord { task, .. }) = find_task(&account, id);
        Instance::new(id, task.ip, port)
            .with("AVAILABILITY_ZONE", &task.zone)
            .with("REGION", REGION)
            .with("AWS_INIT_HEALTH_STATUS", "UNHEALTHY")
            .with("ECS_CLUSTER_NAME", cluster)
            .with("ECS_SERVICE_NAME", task.service.as_deref().expect("only a service's tasks are registered"))
            .with("ECS_TASK_DEFINITION_FAMILY", task.family())
    }
}

/// Cloud Map.
impl Aws {
    /// Adds a namespace, and returns its id. `DiscoverInstances` knows it only by `http_name`.
    pub fn add_namespace(&self, name: &str, http_name: &str) -> String {
        let mut account = self.shared.account.lock();
        let id = format!("ns-{:016}", account.next_serial());
        let created = account.next_birthday();
        account.namespaces.insert(id.clone(), Namespace { name: name.into(), http_name: http_name.into(), created });
        id
    }

    /// Creates a Cloud Map service, or replaces its tags. Panics on a tag that AWS would refuse.
    pub fn put_registry(&self, namespace: &str, name: &str, tags: &[(&str, &str)]) {
        let mut account = self.shared.account.lock();
        let tags = checked_tags(tags);
        if let Some(registry) = find_registry(&mut account, namespace, name) {
            registry.tags = tags;
            return;
        }
        let id = format!("srv-{:016}", account.next_serial());
        let registry = Registry {
            namespace_id: namespace_id(&account, namespace),
            name: name.to_owned(),
            tags,
            attributes: Pairs::new(),
            created: account.next_birthday(),
            revision: 0,
            instances: BTreeMap::new(),
        };
        account.registries.insert(id, registry);
    }

    /// Replaces a Cloud Map service's attributes, which may hold any character.
    pub fn set_attributes(&self, namespace: &str, name: &str, attributes: &[(&str, &str)]) {
        assert!(attributes.len() <= 30, "AWS allows 30 attributes");
        assert!(attributes.iter().all(|(key, value)| key.len() <= 255 && value.len() <= 1024), "too long for AWS");
        self.change_registry(namespace, name, |registry, _| registry.attributes = owned(attributes));
    }

    /// The id by which the calls for tags and attributes name a Cloud Map service.
    pub fn registry_id(&self, namespace: &str, name: &str) -> String {
        let account = self.shared.account.lock();
        let namespace = namespace_id(&account, namespace);
        let found = account.registries.iter().find(|(_, own)| own.namespace_id == namespace && own.name == name);
        found.expect("no such Cloud Map service").0.clone()
    }

    pub fn remove_registry(&self, namespace: &str, name: &str) {
        let mut account = self.shared.account.lock();
        let id = namespace_id(&account, namespace);
        account.registries.retain(|_, registry| registry.namespace_id != id || registry.name != name);
    }

    /// Makes later registrations and deregistrations take this long to show.
    pub fn set_lag(&self, lag: Duration) {
        self.shared.account.lock().lag = lag;
    }

    /// Registers an instance, or replaces the one with its id.
    pub fn register(&self, namespace: &str, name: &str, instance: Instance) {
        self.change_registry(namespace, name, |registry, shows| {
            let known = registry.instances.get(&instance.id).map(|known| known.from);
            // A change of health alone leaves the revision as it is.
            registry.revision += u64::from(known.is_none());
            let registration = Registration { instance, from: known.unwrap_or(shows), until: None };
            registry.instances.insert(registration.instance.id.clone(), registration);
        });
    }

    pub fn deregister(&self, namespace: &str, name: &str, id: &str) {
        self.change_registry(namespace, name, |registry, shows| {
            registry.instances.get_mut(id).expect("no such instance").until = Some(shows);
            registry.instances.retain(|_, known| known.until.is_none_or(|until| Instant::now() < until));
            registry.revision += 1;
        });
    }

    fn change_registry(&self, namespace: &str, name: &str, change: impl FnOnce(&mut Registry, Instant)) {
        let mut account = self.shared.account.lock();
        let shows = Instant::now() + account.lag;
        change(find_registry(&mut account, namespace, name).expect("no such Cloud Map service"), shows);
    }
}

fn stop(task: &mut Task) {
    task.desired_status = Status::Stopped;
    task.last_status = Status::Stopped;
}

fn find_task<'a>(account: &'a Account, id: &str) -> (&'a str, &'a TaskRecord) {
    let mut clusters = account.clusters.iter();
    clusters.find_map(|(name, cluster)| Some((name.as_str(), cluster.tasks.get(id)?))).expect("no such task")
}

fn namespace_id(account: &Account, name: &str) -> String {
    account.namespaces.iter().find(|(_, namespace)| namespace.name == name).expect("no such namespace").0.clone()
}

fn find_registry<'a>(account: &'a mut Account, namespace: &str, name: &str) -> Option<&'a mut Registry> {
    let id = namespace_id(account, namespace);
    account.registries.values_mut().find(|registry| registry.namespace_id == id && registry.name == name)
}

fn checked_tags(tags: &[(&str, &str)]) -> Pairs {
    let tags = owned(tags);
    check_tags(&Vec::from_iter(tags.clone())).unwrap_or_else(|cause| panic!("{cause}"));
    tags
}

fn owned(pairs: &[(&str, &str)]) -> Pairs {
    pairs.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect()
}
