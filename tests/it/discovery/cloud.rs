//! An AWS account with one cluster and one namespace, whose tasks are echo backends.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::time::{Duration, Instant};

use berthgate::demo::aws::{Aws, Definition, Network, REGION, Strategy, Task};
use parking_lot::Mutex;

use crate::support::{Backend, Driver, Proxy, Setup, eventually, own_ip, pause};

pub const CLUSTER: &str = "prod";
pub const NAMESPACE: &str = "apps";
/// Every task has an address of its own, so all can use one port. It lies below the ephemeral range.
pub const PORT: u16 = 18080;

pub const ECS: &str = "discovery: {interval: 200ms, ecs: {clusters: [prod]}}\n";
pub const CLOUD_MAP: &str = "discovery: {interval: 200ms, cloud_map: {namespaces: [apps]}}\n";
pub const BOTH: &str = "discovery: {interval: 200ms, ecs: {clusters: [prod]}, cloud_map: {namespaces: [apps]}}\n";

/// Fails the test, when it is dropped, if any call broke one of AWS's rules.
pub struct Cloud {
    aws: Aws,
    pub namespace_id: String,
    definitions: Mutex<BTreeMap<(String, u16), String>>,
}

/// A task or an instance, and the server that it stands for.
pub struct Running {
    pub id: String,
    pub backend: Backend,
}

impl Cloud {
    pub async fn new() -> Self {
        let aws = Aws::start().await.unwrap();
        aws.add_cluster(CLUSTER);
        // The two names differ, as they do once a namespace's name has been used before.
        let namespace_id = aws.add_namespace(NAMESPACE, "apps-second");
        Self { aws, namespace_id, definitions: Mutex::default() }
    }

    /// Points berthgate at this account.
    pub fn attach(&self, setup: Setup) -> Setup {
        setup.env("AWS_ENDPOINT_URL", self.endpoint()).env("AWS_REGION", REGION)
    }

    pub async fn start(&self, yaml: &str) -> Proxy {
        self.start_on(Driver::Express, yaml).await
    }

    pub async fn start_on(&self, driver: Driver, yaml: &str) -> Proxy {
        self.attach(driver.setup(yaml)).start().await
    }

    /// Creates the ECS service `name`, tagged with the host `NAME.test`.
    pub fn service(&self, name: &str) {
        self.put_service(CLUSTER, name, &[("host-header", &format!("{name}.test"))]);
    }

    /// Creates or retags an ECS service, and gives it a task.
    pub async fn tagged(&self, name: &str, tags: &[(&str, &str)]) -> Running {
        self.put_service(CLUSTER, name, tags);
        self.task(name).await
    }

    pub async fn task(&self, service: &str) -> Running {
        self.task_with(service, |_| {}).await
    }

    pub async fn task_with(&self, service: &str, change: impl FnOnce(&mut Task)) -> Running {
        let backend = Backend::echo_at((own_ip(), PORT)).await;
        Running { id: self.task_at(service, backend.address, change), backend }
    }

    /// Lists an awsvpc task, whatever listens at its address.
    pub fn task_at(&self, service: &str, address: SocketAddr, change: impl FnOnce(&mut Task)) -> String {
        let mut definitions = self.definitions.lock();
        let definition = definitions
            .entry((service.to_owned(), address.port()))
            .or_insert_with(|| self.define(Definition::new(service, Network::Awsvpc, address.port())));
        let mut task = Task::new(service, definition, address.ip());
        change(&mut task);
        self.run_task(CLUSTER, task)
    }

    /// Begins a blue/green deployment that has no task yet.
    pub fn begin_blue_green(&self, service: &str) {
        self.set_strategy(CLUSTER, service, Strategy::BlueGreen);
        self.start_deployment(CLUSTER, service, &self.define(Definition::new(service, Network::Awsvpc, PORT)), 1);
    }

    /// Registers a task in the Cloud Map service `name`, as ECS would.
    pub fn enrol(&self, name: &str, task: &Running) {
        self.register(NAMESPACE, name, self.instance_of(&task.id, Some(task.backend.address.port())));
    }

    /// Starts a task and registers it in the Cloud Map service of the same name.
    pub async fn enrolled_task(&self, service: &str) -> Running {
        let task = self.task(service).await;
        self.enrol(service, &task);
        task
    }

    /// Waits until `count` further rounds over a cluster or a Cloud Map service have begun and ended.
    pub async fn rounds(&self, source: &str, count: u64) {
        let goal = self.polls(source) + count;
        patiently(&format!("{source} is polled {count} more times"), async || self.polls(source) > goal).await;
    }

    /// Fails unless `check` holds after at most `count` further rounds. Rounds keep their meaning on a slow machine.
    pub async fn within(&self, count: u64, source: &str, what: &str, mut check: impl AsyncFnMut() -> bool) {
        let last = self.polls(source) + count;
        eventually(what, async || {
            let polls = self.polls(source);
            let holds = check().await;
            assert!(holds || polls <= last, "it took more than {count} rounds until {what}");
            holds
        })
        .await;
    }
}

impl Deref for Cloud {
    type Target = Aws;

    fn deref(&self) -> &Aws {
        &self.aws
    }
}

impl Drop for Cloud {
    fn drop(&mut self) {
        let misuses = self.misuses();
        if !std::thread::panicking() {
            assert!(misuses.is_empty(), "AWS would refuse these calls: {misuses:#?}");
        } else if !misuses.is_empty() {
            eprintln!("AWS would refuse these calls: {misuses:#?}");
        }
    }
}

/// Polls until `check` holds, for long enough to outlast a back-off or the start of another program.
pub async fn patiently(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !check().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        pause(20).await;
    }
}
