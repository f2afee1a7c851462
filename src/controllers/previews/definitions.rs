//! What previews need of task definitions. Never their environment, which may hold secrets.

use std::collections::HashMap;
use std::sync::Arc;

use aws_sdk_ecs::types::{ContainerDefinition, LogDriver, NetworkMode};
use parking_lot::Mutex;

use super::error::{Error, Result};
use crate::aws::{self, Aws, LogStream};

const MOST_CACHED: usize = 1000;

pub struct Definitions {
    aws: Arc<Aws>,
    by_arn: Mutex<HashMap<String, Arc<Definition>>>,
}

pub struct Definition {
    pub arn: String,
    pub awsvpc: bool,
    pub containers: Vec<Container>,
}

pub struct Container {
    pub name: String,
    /// The last that it maps, as mirage-ecs shows it.
    pub port: Option<i32>,
    pub essential: bool,
    /// With the name that lacks only a task's id.
    logs: Option<LogStream>,
}

impl Definitions {
    pub fn new(aws: Arc<Aws>) -> Self {
        Self { aws, by_arn: Mutex::default() }
    }

    /// A family or `family:revision` is looked up each time, since a CI job may just have registered it.
    pub async fn get(&self, name: &str) -> Result<Arc<Definition>> {
        if let Some(known) = self.by_arn.lock().get(name) {
            return Ok(known.clone());
        }
        let call = self
            .aws
            .call("ecs:DescribeTaskDefinition", |aws| aws.ecs.describe_task_definition().task_definition(name).send());
        let found = call.await.map_err(|error| refusal(name, &error))?.task_definition;
        let found = found.ok_or_else(|| Error::Failed(format!("ECS has no task definition {name}")))?;
        let definition = Arc::new(Definition {
            arn: found.task_definition_arn().unwrap_or(name).to_owned(),
            awsvpc: found.network_mode() == Some(&NetworkMode::Awsvpc),
            containers: found.container_definitions().iter().map(Container::new).collect(),
        });
        let mut cached = self.by_arn.lock();
        if cached.len() >= MOST_CACHED {
            cached.clear();
        }
        cached.extend(found.task_definition_arn.map(|arn| (arn, definition.clone())));
        Ok(definition)
    }
}

fn refusal(name: &str, error: &aws::Error) -> Error {
    let cause = error.to_string();
    // ECS has no error code of its own for this.
    if cause.contains("Unable to describe task definition") {
        return Error::UnknownDefinition { name: name.to_owned(), cause };
    }
    Error::Failed(format!("{name}: {cause}"))
}

impl Container {
    fn new(container: &ContainerDefinition) -> Self {
        let name = container.name().unwrap_or_default().to_owned();
        let options = container.log_configuration().filter(|it| *it.log_driver() == LogDriver::Awslogs);
        let option = |key: &str| options?.options()?.get(key).cloned();
        let logs = option("awslogs-group").zip(option("awslogs-stream-prefix")).map(|(group, prefix)| LogStream {
            region: option("awslogs-region"),
            group,
            name: format!("{prefix}/{name}/"),
        });
        let port =
            container.port_mappings().last().and_then(|it| it.host_port.filter(|port| *port > 0).or(it.container_port));
        Self { name, port, essential: container.essential() != Some(false), logs }
    }

    pub fn log_stream(&self, task: &str) -> Option<LogStream> {
        let LogStream { region, group, name } = self.logs.as_ref()?;
        Some(LogStream { region: region.clone(), group: group.clone(), name: format!("{name}{task}") })
    }
}
