//! Joins what ECS and Cloud Map say about the same services.

use std::borrow::{Borrow, Cow};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::IpAddr;

use foldhash::HashMap;

use super::{Deployment, Description, Inventory, Registry, ServiceId, Status, Task, is_task_id, revisions, short_name};
use crate::config::{self, tags};

/// A service with the tasks that may get traffic.
#[derive(Debug, Clone, Default)]
pub struct Service<'a> {
    pub description: Description,
    pub tasks: Vec<Cow<'a, Task>>,
    /// A further task is on its way.
    pub starting: bool,
    /// The ECS service, if there is exactly one.
    pub service_id: Option<ServiceId>,
    /// For a tagged service that was found in Cloud Map, its `NAMESPACE/SERVICE` there.
    pub registry: Option<String>,
    pub deployment: Option<Deployment>,
}

/// An inventory, indexed.
pub struct ServiceCatalog<'a> {
    inventory: &'a Inventory,
    services: BTreeMap<ServiceId, (Option<&'a Description>, Vec<&'a Task>)>,
    tasks: HashMap<&'a str, &'a Task>,
    /// The tasks that ECS listed in its last round, by id and by address.
    confirmed: HashMap<&'a str, &'a Task>,
    owners: HashMap<IpAddr, Vec<&'a Task>>,
}

impl<'a> ServiceCatalog<'a> {
    pub fn new(inventory: &'a Inventory) -> Self {
        let mut catalog = Self {
            inventory,
            services: Default::default(),
            tasks: Default::default(),
            confirmed: Default::default(),
            owners: Default::default(),
        };
        for (name, cluster) in &inventory.clusters {
            for (service, description) in &cluster.services {
                let service_id = ServiceId::new(name, service);
                catalog.services.entry(service_id).or_default().0 = Some(description);
            }
            for task in cluster.tasks.values().filter(|task| !inventory.stopped.contains(&task.id)) {
                let Some(service_id) = &task.service_id else { continue };
                // One cluster may be configured twice, by name and by ARN.
                if catalog.tasks.insert(&task.id, task).is_some() {
                    continue;
                }
                match catalog.services.get_mut(service_id) {
                    Some((_, tasks)) => tasks.push(task),
                    None => _ = catalog.services.insert(service_id.clone(), (None, vec![task])),
                }
                if let Some(ip) = task.ip
                    && cluster.fresh
                {
                    catalog.confirmed.insert(&task.id, task);
                    catalog.owners.entry(ip).or_default().push(task);
                }
            }
        }
        catalog
    }

    /// The services whose tags ask for a route, by name.
    pub fn tagged(&self, config: &config::Discovery) -> BTreeMap<String, Service<'a>> {
        let mut found = BTreeMap::new();
        let watched: BTreeMap<_, _> = (config.cloud_map.namespaces.iter())
            .filter_map(|key| self.inventory.namespaces.get(key))
            .map(|namespace| (&namespace.name, namespace))
            .collect();
        let named = watched.iter().flat_map(|(namespace, view)| {
            view.services.iter().map(move |(name, registry)| (format!("cloudmap:{namespace}/{name}"), registry))
        });
        // Anyone who can register an instance can name any ECS service in it, so those that ECS confirms go first.
        let mut registries: Vec<_> = named.collect();
        registries.sort_by_key(|(_, registry)| (!self.is_confirmed(&registry.instances), registry.description.created));
        registries.into_iter().for_each(|(name, registry)| self.add_registry(&mut found, name, registry));
        let in_watched =
            |service_id: &&ServiceId| config.ecs.clusters.iter().any(|name| short_name(name) == service_id.cluster);
        for service_id in self.services.keys().filter(in_watched) {
            let Some(service) = self.ecs_service(service_id) else { continue };
            let registered = found.entry(ecs_name(service_id)).or_insert_with(|| service.clone());
            if !self.is_confirmed(&registered.tasks)
                && service.tasks.iter().any(|task| self.confirmed.contains_key(&*task.id))
            {
                registered.tasks = service.tasks;
            }
        }
        found.retain(|_, service| tags::wants_route(&service.description.tags));
        found
    }

    /// A service that the file names. `Ok(None)` while its cluster has not answered.
    pub fn ecs(&self, named: &config::EcsService) -> Result<Option<Service<'a>>, String> {
        let service_id = ServiceId::new(&named.cluster, &named.service);
        let absent =
            || format!("cluster {} has no service `{}`; check the name", service_id.cluster, service_id.service);
        let answered = self.inventory.clusters.get(&named.cluster);
        answered.map(|_| self.ecs_service(&service_id).ok_or_else(absent)).transpose()
    }

    /// A service that the file names. `Ok(None)` while its namespace has not answered.
    pub fn cloud_map(&self, named: &config::CloudMapService) -> Result<Option<Service<'a>>, String> {
        let Some(namespace) = self.inventory.namespaces.get(&named.namespace) else { return Ok(None) };
        match namespace.services.get(&named.service) {
            Some(registry) => Ok(Some(self.registered(registry, None))),
            None => Err(format!("namespace {} has no service `{}`; check the name", named.namespace, named.service)),
        }
    }

    fn add_registry(&self, found: &mut BTreeMap<String, Service<'a>>, own_name: String, registry: &Registry) {
        let tagged_itself = tags::wants_route(&registry.description.tags);
        let taken = registry.ecs_services.iter().any(|service_id| found.contains_key(&ecs_name(service_id)));
        let registry_name = own_name.strip_prefix("cloudmap:").map(str::to_owned);
        // Service Connect makes one for each port, so tags on such a one speak of that port alone.
        if tagged_itself && (registry.ecs_services.len() != 1 || taken || registry.service_connect) {
            found.insert(own_name, Service { registry: registry_name, ..self.registered(registry, None) });
            return;
        }
        for service_id in &registry.ecs_services {
            let only = if registry.ecs_services.len() > 1 { Some(service_id) } else { None };
            let mut service = Service { registry: registry_name.clone(), ..self.registered(registry, only) };
            if let Some((Some(ecs), _)) = self.services.get(service_id) {
                let tags = tags::merge(&ecs.tags, &registry.description.tags);
                service.description = Description { tags, ..(*ecs).clone() };
            }
            match found.entry(ecs_name(service_id)) {
                Entry::Vacant(place) => _ = place.insert(service),
                // Service Connect lists a task once for each of its ports. Which is meant is for a tag to say.
                Entry::Occupied(mut first) => {
                    for task in &mut first.get_mut().tasks {
                        let differs = |other: &Cow<'_, Task>| {
                            other.id == task.id && other.port.is_some() && other.port != task.port
                        };
                        if service.tasks.iter().any(differs) {
                            task.to_mut().port = None;
                        }
                    }
                }
            }
        }
    }

    /// Whether ECS knows any of these instances as a task of the service that it names.
    fn is_confirmed(&self, instances: &[impl Borrow<Task>]) -> bool {
        instances
            .iter()
            .map(Borrow::borrow)
            .any(|instance| self.tasks.get(&*instance.id).is_some_and(|task| task.service_id == instance.service_id))
    }

    /// A task that ECS lists for some service.
    pub fn ecs_task(&self, id: &str) -> Option<&'a Task> {
        self.tasks.get(id).copied()
    }

    /// As ECS alone lists it.
    pub fn ecs_service(&self, service_id: &ServiceId) -> Option<Service<'a>> {
        let (description, tasks) = self.services.get(service_id)?;
        let serving = tasks.iter().filter(|task| task.status != Status::Starting && !self.has_moved(task));
        let mut serving = serving.map(|task| Cow::Borrowed(*task)).collect();
        let schedule = description.and_then(|description| description.schedule.as_ref());
        revisions::withhold_unknown(schedule, &mut serving, |_| false);
        Some(Service {
            description: description.cloned().unwrap_or_default(),
            tasks: serving,
            starting: tasks.iter().any(|task| task.status == Status::Starting),
            service_id: Some(service_id.clone()),
            registry: None,
            deployment: revisions::deployment(schedule, tasks),
        })
    }

    /// A Cloud Map service's instances, or those of one ECS service in it, with what ECS adds about each.
    fn registered(&self, registry: &Registry, only: Option<&ServiceId>) -> Service<'a> {
        let instances = (registry.instances.iter())
            .filter(|instance| only.is_none_or(|service_id| instance.service_id.as_ref() == Some(service_id)))
            .filter(|instance| !self.inventory.stopped.contains(&instance.id) && !self.has_moved(instance));
        let behind = registry.ecs_services.iter().filter(|service_id| only.is_none_or(|only| only == *service_id));
        let behind: Vec<_> =
            behind.filter_map(|service_id| self.services.get(service_id)).flat_map(|(_, tasks)| tasks).collect();
        let tasks = instances.map(|instance| {
            let mut task = instance.clone();
            match self.tasks.get(instance.id.as_str()) {
                Some(ecs) => {
                    task.mappings.clone_from(&ecs.mappings);
                    task.bridged = ecs.bridged;
                    task.revision.clone_from(&ecs.revision);
                    task.started_by.clone_from(&ecs.started_by);
                    task.started = ecs.started;
                    task.drained = ecs.drained;
                }
                // Cloud Map may know a task first. Its siblings' ports are its own, unless they are dynamic.
                None => task
                    .mappings
                    .extend(behind.iter().find(|ecs| !ecs.bridged).into_iter().flat_map(|ecs| ecs.mappings.clone())),
            }
            Cow::Owned(task)
        });
        let mut tasks: Vec<Cow<'_, Task>> = tasks.collect();
        let unregistered = |task: &&&Task| tasks.binary_search_by(|listed| listed.id.cmp(&task.id)).is_err();
        let starting = behind.iter().any(unregistered);
        let service_id =
            if registry.ecs_services.len() == 1 { only.or(registry.ecs_services.first()) } else { only }.cloned();
        let mut deployment = None;
        if let Some((description, of_ecs)) = service_id.as_ref().and_then(|id| self.services.get(id)) {
            let schedule = description.and_then(|description| description.schedule.as_ref());
            let is_unlisted = |instance: &Task| {
                instance.service_id.is_some() && is_task_id(&instance.id) && !self.tasks.contains_key(&*instance.id)
            };
            revisions::withhold_unknown(schedule, &mut tasks, is_unlisted);
            deployment = revisions::deployment(schedule, of_ecs);
        }
        Service { description: registry.description.clone(), starting, tasks, service_id, registry: None, deployment }
    }

    /// Whether ECS has given this task's address to a task of another service.
    fn has_moved(&self, task: &Task) -> bool {
        let ports = || task.port.into_iter().chain(task.mappings.iter().map(|mapping| mapping.host_port));
        let took_it = |owner: &&Task| {
            let same_port = ports().any(|port| owner.mappings.iter().any(|mapping| mapping.host_port == port));
            owner.service_id != task.service_id && (same_port || (!owner.bridged && ports().next().is_none()))
        };
        task.service_id.is_some()
            && !self.confirmed.contains_key(task.id.as_str())
            && task.ip.and_then(|ip| self.owners.get(&ip)).is_some_and(|owners| owners.iter().any(took_it))
    }
}

fn ecs_name(service_id: &ServiceId) -> String {
    format!("ecs:{service_id}")
}
