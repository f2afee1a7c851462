//! Whether ECS vouches for the backends on which a revision was judged.
//!
//! Whoever registers an instance in Cloud Map can give it any task's id and any ECS service's name, and so make a good
//! revision look bad.

use std::collections::BTreeSet;

use crate::config::Config;
use crate::discovery::{Inventory, Registry, ServiceCatalog};
use crate::upstream::Pool;

/// The ARN of the Cloud Map service that lists the pool's backends, which the caller must find among the ECS service's
/// own. `None` if ECS alone lists them. The error says which backend is in doubt.
pub fn registry(pool: &Pool, config: &Config, inventory: &Inventory) -> Result<Option<String>, String> {
    if pool.spec.ecs.is_some() {
        return Ok(None);
    }
    let catalog = ServiceCatalog::new(inventory);
    let registry = match &pool.spec.cloud_map {
        Some(named) => inventory.namespaces.get(&named.namespace).and_then(|it| it.services.get(&named.service)),
        None => {
            let tagged = catalog.tagged(&config.discovery);
            // The upstream of a named route has that name after its service's.
            let service = tagged.get(&pool.name).or_else(|| tagged.get(pool.name.rsplit_once('/')?.0));
            match &service.ok_or("its tags have changed")?.registry {
                Some(name) => find(inventory, name),
                None => return Ok(None),
            }
        }
    };
    let arn = registry.and_then(|registry| registry.arn.clone()).ok_or("its Cloud Map service is not known")?;
    check_backends(pool, &catalog)?;
    Ok(Some(arn))
}

/// `name` is `NAMESPACE/SERVICE`.
fn find<'a>(inventory: &'a Inventory, name: &str) -> Option<&'a Registry> {
    let mut namespaces = inventory.namespaces.values();
    namespaces.find_map(|namespace| namespace.services.get(name.strip_prefix(&namespace.name)?.strip_prefix('/')?))
}

fn check_backends(pool: &Pool, catalog: &ServiceCatalog<'_>) -> Result<(), String> {
    let mut container_ports = BTreeSet::new();
    let mut instances_choose_ports = false;
    for endpoint in &pool.endpoints {
        let address = endpoint.address;
        let doubt = || format!("Cloud Map lists {address}, which ECS does not know as a task of this service");
        let task = endpoint.task.as_deref().and_then(|id| catalog.ecs_task(id));
        let task = task.filter(|task| task.service_id == pool.service_id && task.ip == Some(address.ip()));
        let task = task.ok_or_else(doubt)?;
        match task.mappings.iter().find(|mapping| mapping.host_port == address.port()) {
            Some(mapping) => container_ports.insert(mapping.port),
            None if task.bridged => return Err(doubt()),
            None => container_ports.insert(address.port()),
        };
        instances_choose_ports |= task.address(pool.spec.port.map(u16::from), None) != Ok(address);
    }
    if instances_choose_ports && container_ports.len() > 1 {
        return Err("Cloud Map lists its tasks with different container ports; set `port`".to_owned());
    }
    Ok(())
}
