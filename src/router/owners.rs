//! Holds tagged services to `discovery.owners`.
//!
//! A name is worth only as much as whoever vouches for it. Anyone who can register an instance in Cloud Map can write
//! any ECS service's name into it. So a service owns a host by its ECS name only with the tags and the tasks that ECS
//! itself lists.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use crate::config::{Discovery, Host, Owners, ServiceKind, ServicePattern};
use crate::discovery::{Inventory, Registry, Service, ServiceCatalog, Task, short_name};
use crate::telemetry::Problem;

pub struct Ownership<'a> {
    owners: &'a Owners,
    /// By the name that a service has in the table. Empty if no host has an owner.
    names: HashMap<String, Vec<VouchedName>>,
}

/// A name by which a service can own a host.
struct VouchedName {
    kind: ServiceKind,
    scope: String,
    service: String,
    /// A pattern without `ecs:` or `cloudmap:` would mean the other kind of service with this name.
    needs_prefix: bool,
}

/// The hosts under a service's wildcards that have an entry of their own, and whether the service is listed there.
#[derive(Default)]
pub struct OwnedHosts(foldhash::HashMap<String, bool>);

impl<'a> Ownership<'a> {
    /// Also takes from `services` what only poses as an owner's.
    pub fn new<'i>(
        config: &'a Discovery,
        inventory: &Inventory,
        catalog: &ServiceCatalog<'i>,
        services: &mut BTreeMap<String, Service<'i>>,
        problems: &mut Vec<Problem>,
    ) -> Self {
        drop_impossible_names(services, problems);
        let mut ownership = Self { owners: &config.owners, names: HashMap::new() };
        if config.owners.0.is_empty() {
            return ownership;
        }
        for (name, service) in services {
            let registered = service.registry.as_deref().and_then(|registry| registry.rsplit_once('/'));
            let registered = registered
                .map(|(namespace, name)| VouchedName::new(ServiceKind::CloudMap, namespace, name, config, inventory));
            let in_ecs = match &service.service_id {
                Some(id) if name.starts_with(ServiceKind::Ecs.prefix()) => {
                    Some(VouchedName::new(ServiceKind::Ecs, &id.cluster, &id.service, config, inventory))
                }
                _ => None,
            };
            let names = match (in_ecs, registered) {
                (Some(in_ecs), Some(registered)) => {
                    let from_ecs =
                        service.service_id.as_ref().and_then(|id| catalog.ecs_service(id)).unwrap_or_default();
                    if ownership.lists(&in_ecs) {
                        let fault = ownership.keep_confirmed(service, &from_ecs, &registered, inventory);
                        problems.extend(fault.map(|fault| Problem::new(name, fault)));
                    }
                    let has_only_ecs_tags = service.description.tags == from_ecs.description.tags;
                    if has_only_ecs_tags { vec![in_ecs, registered] } else { vec![registered] }
                }
                (in_ecs, registered) => in_ecs.into_iter().chain(registered).collect(),
            };
            ownership.names.insert(name.clone(), names);
        }
        ownership
    }

    /// The error says why the service may not claim the host.
    pub fn check(&self, service: &str, host: &Host) -> Result<(), String> {
        match self.owners.entry(host) {
            Some((owned, patterns)) if !self.is_among(service, patterns) => {
                let name = self.names.get(service).and_then(|names| names.first());
                let name = name.map_or_else(|| service.to_owned(), VouchedName::to_string);
                let fix = format!("choose another host, or list `{name}` there");
                Err(format!("{host} is refused, since discovery.owners gives {owned} to other services; {fix}"))
            }
            _ => Ok(()),
        }
    }

    /// Whether the file says who may claim the host.
    pub fn covers(&self, host: &Host) -> bool {
        self.owners.entry(host).is_some()
    }

    /// What a service that claims `hosts` must leave to others.
    pub fn within(&self, service: &str, hosts: &[Host]) -> OwnedHosts {
        let mut entries = foldhash::HashMap::default();
        for wildcard in hosts.iter().filter(|host| host.suffix().is_some()) {
            for (owned, patterns) in self.owners.0.iter().filter(|(owned, _)| wildcard.covers(owned)) {
                entries.insert(owned.suffix().unwrap_or(owned.as_str()).to_owned(), self.is_among(service, patterns));
            }
        }
        if entries.values().all(|is_listed| *is_listed) { OwnedHosts::default() } else { OwnedHosts(entries) }
    }

    fn is_among(&self, service: &str, patterns: &[ServicePattern]) -> bool {
        self.names.get(service).into_iter().flatten().any(|name| patterns.iter().any(|pattern| name.fits(pattern)))
    }

    fn lists(&self, name: &VouchedName) -> bool {
        self.owners.0.values().flatten().any(|pattern| name.fits(pattern))
    }

    /// Leaves an ECS service that was found through Cloud Map only the backends that ECS knows as its tasks.
    fn keep_confirmed<'i>(
        &self,
        service: &mut Service<'i>,
        from_ecs: &Service<'i>,
        registered: &VouchedName,
        inventory: &Inventory,
    ) -> Option<String> {
        let tasks: HashMap<_, _> = from_ecs.tasks.iter().map(|task| (task.id.as_str(), task)).collect();
        let is_confirmed =
            |instance: &Task| tasks.get(instance.id.as_str()).is_some_and(|task| leads_to(instance, task));
        service.tasks.retain(|instance| is_confirmed(instance));

        let instances = registered.registry(inventory).map_or(&[][..], |registry| &registry.instances);
        if instances.is_empty() || instances.iter().any(is_confirmed) {
            return None;
        }
        service.tasks.clone_from(&from_ecs.tasks);
        if !self.lists(registered) && !tasks.is_empty() {
            service.description.clone_from(&from_ecs.description);
        }
        Some(format!("ECS knows no instance of {registered} as a task of this service, so they get no traffic"))
    }
}

/// Such a name can only come from an instance's attributes, and would pass for another service's named route.
fn drop_impossible_names(services: &mut BTreeMap<String, Service<'_>>, problems: &mut Vec<Problem>) {
    services.retain(|name, service| {
        let is_impossible = name.starts_with(ServiceKind::Ecs.prefix())
            && service.service_id.as_ref().is_some_and(|id| id.service.contains('/'));
        if is_impossible {
            problems.push(Problem::new(name, "no ECS service has a / in its name; correct ECS_SERVICE_NAME"));
        }
        !is_impossible
    });
}

/// A task without a network interface of its own shares its address with other tasks, so the port counts too.
fn leads_to(instance: &Task, task: &Task) -> bool {
    let is_its_port = |port| task.interface.is_some() || task.mappings.iter().any(|mapping| mapping.host_port == port);
    instance.ip == task.ip && instance.port.is_none_or(is_its_port)
}

impl VouchedName {
    /// Where a cluster and a namespace have one name, a pattern without a prefix means the one that is watched, and the
    /// cluster if both are.
    fn new(kind: ServiceKind, scope: &str, service: &str, config: &Discovery, inventory: &Inventory) -> Self {
        let is_cluster = config.ecs.clusters.iter().any(|cluster| short_name(cluster) == scope);
        let mut namespaces = config.cloud_map.namespaces.iter().filter_map(|key| inventory.namespaces.get(key));
        let needs_prefix = match kind {
            ServiceKind::Ecs => !is_cluster && namespaces.any(|namespace| namespace.name == scope),
            ServiceKind::CloudMap => is_cluster,
        };
        Self { kind, scope: scope.to_owned(), service: service.to_owned(), needs_prefix }
    }

    fn fits(&self, pattern: &ServicePattern) -> bool {
        let is_its_kind = pattern.kind.map_or(!self.needs_prefix, |kind| kind == self.kind);
        is_its_kind && pattern.scope.0.matches(&self.scope) && pattern.service.0.matches(&self.service)
    }

    fn registry<'i>(&self, inventory: &'i Inventory) -> Option<&'i Registry> {
        inventory.namespaces.values().find(|namespace| namespace.name == self.scope)?.services.get(&self.service)
    }
}

impl fmt::Display for VouchedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}/{}", self.kind.prefix(), self.scope, self.service)
    }
}

impl OwnedHosts {
    /// Whether every host is the service's to serve.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the most exact entry for a request's host lists the service, or there is none.
    pub fn allow(&self, host: &str) -> bool {
        if self.is_empty() {
            return true;
        }
        let suffixes = host.match_indices('.').map(|(at, _)| &host[at..]);
        [host].into_iter().chain(suffixes).find_map(|key| self.0.get(key).copied()).unwrap_or(true)
    }
}
