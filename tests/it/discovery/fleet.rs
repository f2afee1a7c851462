//! The service `web` with two tasks of `web:1`, for tests that deploy further revisions of it.

use std::ops::Deref;

use berthgate::demo::aws::{Definition, Deployment, Network, Strategy, Task};

use super::cloud::{CLUSTER, Cloud, NAMESPACE, PORT, Running};
use crate::support::{Backend, Proxy, own_ip};

pub const WEB: &str = "ecs:prod/web";
pub const HOST: &str = "web.test";

pub struct Fleet {
    cloud: Cloud,
    pub old: [Running; 2],
}

impl Fleet {
    /// Its tasks are in the Cloud Map service `web` too.
    pub async fn new(strategy: Strategy) -> Self {
        let cloud = Cloud::new().await;
        cloud.service("web");
        cloud.set_strategy(CLUSTER, "web", strategy);
        cloud.put_registry(NAMESPACE, "web", &[]);
        cloud.set_registry(CLUSTER, "web", NAMESPACE, "web");
        let old = [cloud.enrolled_task("web").await, cloud.enrolled_task("web").await];
        Self { cloud, old }
    }

    /// Returns the next revision's `family:revision`.
    pub fn revise(&self) -> String {
        self.define(Definition::new("web", Network::Awsvpc, PORT))
    }

    /// Begins a deployment of the next revision, and starts its two tasks.
    pub async fn deploy(&self) -> [Running; 2] {
        let definition = self.revise();
        self.start_deployment(CLUSTER, "web", &definition, 2);
        [self.run(&definition).await, self.run(&definition).await]
    }

    pub async fn run(&self, definition: &str) -> Running {
        let backend = Backend::echo_at((own_ip(), PORT)).await;
        let task = Running { id: self.run_task(CLUSTER, Task::new("web", definition, backend.address.ip())), backend };
        self.enrol("web", &task);
        task
    }

    pub fn latest(&self) -> Deployment {
        self.deployment(CLUSTER, "web").unwrap()
    }
}

impl Deref for Fleet {
    type Target = Cloud;

    fn deref(&self) -> &Cloud {
        &self.cloud
    }
}

/// How many of `count` requests reach one of `tasks`. All must succeed.
pub async fn reaching(proxy: &Proxy, tasks: &[Running], count: usize) -> usize {
    let mut reached = 0;
    for _ in 0..count {
        let response = proxy.get_host(HOST, "/").await;
        assert_eq!(response.status(), 200);
        reached += usize::from(tasks.iter().any(|task| task.backend.address == response.backend()));
    }
    reached
}

pub fn requests_to(tasks: &[Running]) -> usize {
    tasks.iter().map(|task| task.backend.count()).sum()
}
