//! Reports the tags that look like berthgate's but are not. A misspelt `allow` would otherwise leave a route open
//! without a word.

use std::collections::BTreeSet;

use crate::config::Discovery;
use crate::config::tags::{self, Tags};
use crate::discovery::{Inventory, ServiceId, short_name};
use crate::telemetry::Problem;

/// It looks at services without a route too, since the misspelt tag may be the one that names the host.
pub fn report(inventory: &Inventory, config: &Discovery, problems: &mut Vec<Problem>) {
    let mut registered = BTreeSet::new();
    for namespace in config.cloud_map.namespaces.iter().filter_map(|key| inventory.namespaces.get(key)) {
        for (name, registry) in &namespace.services {
            registered.extend(&registry.ecs_services);
            for message in messages(&registry.description.tags) {
                problems.push(Problem::new(format!("cloudmap:{}/{name}", namespace.name), message));
            }
        }
    }
    for (key, cluster) in &inventory.clusters {
        let is_watched = config.ecs.clusters.iter().any(|watched| short_name(watched) == short_name(key));
        for (name, description) in &cluster.services {
            for message in messages(&description.tags) {
                let service_id = ServiceId::new(key, name);
                if is_watched || registered.contains(&service_id) {
                    problems.push(Problem::new(format!("ecs:{service_id}"), message));
                }
            }
        }
    }
}

fn messages(tags: &Tags) -> impl Iterator<Item = String> {
    tags.keys().filter_map(|key| Some(format!("the tag `{key}` is ignored; did you mean `{}`?", tags::near_miss(key)?)))
}
