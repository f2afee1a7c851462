//! Which launch of each preview serves.
//!
//! It all follows from what ECS says of the tasks, so replicas agree without speaking to each other.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use crate::config::Config;
use crate::discovery::{Inventory, Status, Task};

/// What this replica has found out about the previews' tasks, beyond what discovery lists.
#[derive(Default)]
pub struct Readiness {
    /// By task, the ports that have accepted a connection from this replica.
    pub listening: BTreeMap<String, BTreeSet<u16>>,
    /// By launch, how many of its tasks were jobs and have ended well.
    pub finished: BTreeMap<(u64, u16), usize>,
}

pub struct Preview<'a> {
    pub name: &'a str,
    /// The oldest first. Never empty.
    pub launches: Vec<Launch<'a>>,
    /// The position of the newest that is whole and ready, else of the oldest.
    pub serving: usize,
}

pub struct Launch<'a> {
    pub id: (u64, u16),
    pub tasks: Vec<&'a Task>,
    /// None of its tasks is missing, but for jobs that have ended well.
    pub whole: bool,
    /// Those that are there are healthy, and accept connections.
    pub ready: bool,
}

/// The container ports that listeners lead to. `None` stands for the only mapped one.
pub fn routed_ports(config: &Config) -> BTreeSet<Option<u16>> {
    config.listeners.iter().map(|listener| config.preview_port(listener)).collect()
}

impl Readiness {
    pub fn previews<'a>(&self, inventory: &'a Inventory, config: &Config) -> Vec<Preview<'a>> {
        let cluster = config.previews.as_ref().and_then(|previews| inventory.clusters.get(previews.cluster()));
        let mut by_name = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
        for task in cluster.iter().flat_map(|it| it.tasks.values()).filter(|task| !inventory.stopped.contains(&task.id))
        {
            let Some(member) = &task.membership else { continue };
            by_name
                .entry(member.name.as_str())
                .or_default()
                .entry((member.launch, member.size))
                .or_default()
                .push(task);
        }
        let ports = routed_ports(config);
        let previews = by_name.into_iter().map(|(name, launches)| {
            let launches = launches.into_iter().map(|((id, size), tasks)| {
                let whole = tasks.len() + self.finished.get(&id).unwrap_or(&0) >= size;
                let launch = Launch { id, whole, ready: false, tasks };
                let mut endpoints = ports.iter().flat_map(|port| launch.endpoints(*port));
                let ready = launch.tasks.iter().all(|task| task.status == Status::Healthy)
                    && endpoints.all(|(task, address)| self.listens(task, address));
                drop(endpoints);
                Launch { ready, ..launch }
            });
            let launches: Vec<_> = launches.collect();
            Preview { name, serving: launches.iter().rposition(|it| it.whole && it.ready).unwrap_or(0), launches }
        });
        previews.collect()
    }

    /// Whether a preview's task has accepted a connection from this replica there.
    pub fn listens(&self, task: &Task, address: SocketAddr) -> bool {
        self.listening.get(&task.id).is_some_and(|ports| ports.contains(&address.port()))
    }
}

impl Preview<'_> {
    /// When its oldest launch was made, in milliseconds since 1970.
    pub fn created(&self) -> Option<i64> {
        self.launches[0].tasks.iter().flat_map(|task| &task.membership).map(|member| member.created).min()
    }
}

impl<'a> Launch<'a> {
    pub fn ports(&self) -> BTreeSet<u16> {
        self.tasks.iter().flat_map(|task| &task.mappings).map(|mapping| mapping.port).collect()
    }

    /// Where its running tasks take a container port, or else the only one that they map.
    pub fn endpoints(&self, port: Option<u16>) -> Vec<(&'a Task, SocketAddr)> {
        let port = port.or_else(|| Some(self.ports()).filter(|ports| ports.len() == 1)?.pop_first());
        let running = self.tasks.iter().filter(|task| task.status != Status::Starting);
        let mapped = running.flat_map(|task| {
            let mappings = task.mappings.iter().filter(move |mapping| Some(mapping.port) == port);
            mappings.filter_map(move |mapping| Some((*task, SocketAddr::new(task.ip?, mapping.host_port))))
        });
        mapped.collect()
    }
}
