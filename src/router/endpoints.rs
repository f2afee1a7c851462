//! The backends of one upstream, from the file or the inventory.

use std::borrow::Cow;
use std::net::SocketAddr;

use crate::config::{TaskHosts, Upstream};
use crate::discovery::{AddressFilter, DRAIN_TAG, Inventory, Service, ServiceCatalog, ServiceId, Status, Task};
use crate::upstream::{Endpoint, EndpointSet};

/// Whatever keeps a backend out goes into `faults`.
pub fn from_file(
    spec: &Upstream,
    catalog: &ServiceCatalog<'_>,
    inventory: &Inventory,
    filter: &AddressFilter,
    faults: &mut Vec<String>,
) -> EndpointSet {
    let service = match (&spec.ecs, &spec.cloud_map) {
        (Some(named), _) => catalog.ecs(named),
        (_, Some(named)) => catalog.cloud_map(named),
        _ => return from_servers(spec, inventory, filter, faults),
    };
    match service {
        Ok(Some(service)) => {
            let container = spec.ecs.as_ref().and_then(|named| named.container.as_deref());
            from_service(&service, spec, container, filter, faults)
        }
        Ok(None) => EndpointSet { pending: true, ..EndpointSet::default() },
        Err(fault) => {
            faults.push(fault);
            EndpointSet::default()
        }
    }
}

pub fn from_service(
    service: &Service,
    spec: &Upstream,
    container: Option<&str>,
    filter: &AddressFilter,
    faults: &mut Vec<String>,
) -> EndpointSet {
    if !service.tasks.is_empty() && service.tasks.iter().all(|task| task.drained) {
        faults.push(format!("every task has the tag {DRAIN_TAG}=true, so none serves; remove it from one"));
    }
    let serving = service.tasks.iter().map(Cow::as_ref).filter(|task| !task.drained);
    EndpointSet {
        endpoints: of_tasks(serving, spec, container, filter, faults),
        starting: service.starting,
        service_id: service.service_id.clone(),
        deployment: service.deployment.clone(),
        ..EndpointSet::default()
    }
}

fn of_tasks<'a>(
    tasks: impl Iterator<Item = &'a Task>,
    spec: &Upstream,
    container: Option<&str>,
    filter: &AddressFilter,
    faults: &mut Vec<String>,
) -> Vec<Endpoint> {
    let endpoints = tasks.filter_map(|task| {
        let address = task.address(spec.port.map(u16::from), container).and_then(|address| filter.check(address));
        Some(listed(task, address.map_err(|fault| faults.push(fault)).ok()?))
    });
    let endpoints: Vec<_> = endpoints.collect();
    if !endpoints.is_empty() && endpoints.iter().all(|endpoint| !endpoint.healthy) {
        faults.push("no task is listed healthy, so the unhealthy ones that answer get the traffic".to_owned());
    }
    endpoints
}

/// A drained task and a blue/green deployment's test tasks keep their own host names.
pub fn from_task_hosts(
    hosts: &TaskHosts,
    spec: &Upstream,
    inventory: &Inventory,
    filter: &AddressFilter,
    faults: &mut Vec<String>,
) -> EndpointSet {
    let (starting, tasks): (Vec<_>, _) = inventory.hosted(hosts).partition(|task| task.status == Status::Starting);
    let service_id = hosts.service.as_ref().map(|service| ServiceId::new(&hosts.cluster, service));
    EndpointSet {
        endpoints: of_tasks(tasks.into_iter(), spec, None, filter, faults),
        starting_tasks: Some(starting.into_iter().map(|task| task.id.clone()).collect()),
        service_id,
        ..EndpointSet::default()
    }
}

fn from_servers(
    spec: &Upstream,
    inventory: &Inventory,
    filter: &AddressFilter,
    faults: &mut Vec<String>,
) -> EndpointSet {
    let mut endpoints = Vec::new();
    for server in spec.dialled() {
        if let Some((ip, port)) = server.ip().zip(server.port) {
            endpoints.push(fixed(SocketAddr::new(ip, port), None));
        }
        for address in inventory.names.get(&server.to_string()).into_iter().flatten() {
            match filter.check(*address) {
                Ok(address) => endpoints.push(fixed(address, Some(server.host.clone()))),
                Err(fault) => faults.push(fault),
            }
        }
    }
    EndpointSet { endpoints, ..EndpointSet::default() }
}

pub fn listed(task: &Task, address: SocketAddr) -> Endpoint {
    let Task { id, zone, revision, status, .. } = task;
    let task = Some(id.clone());
    let zone = zone.clone();
    let revision = revision.clone();
    Endpoint { address, name: None, task, zone, revision, healthy: *status == Status::Healthy }
}

pub fn fixed(address: SocketAddr, name: Option<String>) -> Endpoint {
    Endpoint { address, name, task: None, zone: None, revision: None, healthy: true }
}
