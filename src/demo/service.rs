//! A sample ECS service, and how it is deployed.

use std::io::Write;
use std::time::{Duration, SystemTime};

use tokio::time::sleep;

use super::aws::{Aws, Definition, Health, Network, REGION, Status, Task};
use super::names::{CLUSTER, NAMESPACE};
use super::sample::{Quality, Sample, brief};

const CONTAINER_PORT: u16 = 8080;
/// Long enough to follow, and for discovery to see each step.
const STEP: Duration = Duration::from_millis(1500);

pub(super) struct ServicePlan {
    pub name: &'static str,
    pub tags: &'static [(&'static str, &'static str)],
    pub tasks: usize,
    pub in_cloud_map: bool,
}

pub(super) struct Service {
    pub plan: &'static ServicePlan,
    tasks: Vec<Running>,
}

pub(super) struct Running {
    id: String,
    server: Sample,
}

impl Service {
    pub async fn create(aws: &Aws, plan: &'static ServicePlan) -> std::io::Result<Self> {
        aws.put_service(CLUSTER, plan.name, plan.tags);
        if plan.in_cloud_map {
            aws.put_registry(NAMESPACE, plan.name, &[]);
        }
        let mut service = Self { plan, tasks: Vec::new() };
        let definition = service.define(aws);
        for slot in 0..plan.tasks {
            let task = service.launch(aws, &definition, slot, Quality::Good).await?;
            service.put_in_service(aws, &task);
            service.tasks.push(task);
        }
        Ok(service)
    }

    /// Replaces each task with one of a new revision.
    pub async fn deploy(&mut self, aws: &Aws) -> std::io::Result<()> {
        let definition = self.begin_deployment(aws);
        self.say(&format!("deploying {definition}"));
        for slot in 0..self.tasks.len() {
            let new = self.launch(aws, &definition, slot, Quality::Good).await?;
            self.say(&format!("task {} is starting", brief(&new.id)));
            sleep(STEP).await;
            self.put_in_service(aws, &new);
            self.say(&format!("task {} is running", brief(&new.id)));
            sleep(STEP).await;
            let old = std::mem::replace(&mut self.tasks[slot], new);
            self.retire(aws, old).await;
        }
        aws.finish_deployment(CLUSTER, self.plan.name);
        self.say(&format!("every task runs {definition}"));
        Ok(())
    }

    /// Returns the new revision's `family:revision`.
    pub fn begin_deployment(&self, aws: &Aws) -> String {
        let definition = self.define(aws);
        aws.start_deployment(CLUSTER, self.plan.name, &definition, self.plan.tasks);
        definition
    }

    pub fn say(&self, step: &str) {
        // `println!` would panic once the reader of a pipe has gone.
        let _ = writeln!(std::io::stdout(), "[{}] {step}", self.plan.name);
    }

    /// Bridge mode gives each task a port of its own on the one address.
    fn define(&self, aws: &Aws) -> String {
        let mut definition = Definition::new(self.plan.name, Network::Bridge, CONTAINER_PORT);
        definition.containers[0].health_check = true;
        aws.define(definition)
    }

    pub async fn launch(&self, aws: &Aws, definition: &str, slot: usize, quality: Quality) -> std::io::Result<Running> {
        let listener = Sample::listen().await?;
        let address = listener.local_addr()?;
        let task = Task {
            host_ports: [(CONTAINER_PORT, address.port())].into(),
            last_status: Status::Pending,
            zone: format!("{REGION}{}", ["a", "b", "c"][slot % 3]),
            ..Task::new(self.plan.name, definition, address.ip())
        };
        let id = aws.run_task(CLUSTER, task);
        let server = Sample::serve(listener, format!("task {} of {definition}", brief(&id)), quality)?;
        Ok(Running { id, server })
    }

    pub fn put_in_service(&self, aws: &Aws, task: &Running) {
        aws.update_task(&task.id, |task| {
            task.last_status = Status::Running;
            task.health = Health::Healthy;
            task.started = Some(SystemTime::now());
        });
        if self.plan.in_cloud_map {
            aws.register(NAMESPACE, self.plan.name, aws.instance_of(&task.id, Some(task.server.address.port())));
        }
    }

    /// As on ECS, the task closes its port before discovery can know.
    pub async fn retire(&self, aws: &Aws, Running { id, server }: Running) {
        drop(server);
        self.say(&format!("task {} got SIGTERM and is still listed; requests go to the others", brief(&id)));
        sleep(STEP).await;
        aws.forget_task(&id);
        if self.plan.in_cloud_map {
            aws.deregister(NAMESPACE, self.plan.name, &id);
        }
        self.say(&format!("task {} has stopped", brief(&id)));
    }
}
