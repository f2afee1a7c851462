//! Starts a preview's tasks. Those that it had keep serving; `relaunch` stops them once the new ones are ready.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_sdk_ecs::operation::run_task::RunTaskInput;
use aws_sdk_ecs::operation::run_task::builders::RunTaskInputBuilder;
use aws_sdk_ecs::types::{
    self as sdk, AssignPublicIp, AwsVpcConfiguration, CapacityProviderStrategyItem, ContainerOverride,
    NetworkConfiguration, TaskOverride,
};
use futures_util::future::{join_all, try_join_all};

use super::consent::Consent;
use super::error::{Error, Result};
use super::fields::Fields;
use super::history::OTHER_TASK;
use super::manager::Manager;
use super::request::LaunchRequest;
use super::tags::started_by;
use super::task_cache::Entry;
use crate::aws::{self, Kind};
use crate::config::{Launch, LaunchType};
use crate::telemetry::since_1970;

/// For how long a `RunTask` that was throttled or got no answer is sent again.
const TRYING: Duration = Duration::from_secs(20);
/// How long the answer waits for discovery, so that the caller's first visit finds a route.
const ROUTING: Duration = Duration::from_secs(3);

impl Manager {
    /// As mirage-ecs does it: whatever runs under the name is replaced.
    pub(super) async fn launch(self: Arc<Self>, fields: Fields) -> Result<()> {
        let request = LaunchRequest::new(&fields, &self.spec()).map_err(Error::Fields)?;
        self.start(request, Consent::Any).await
    }

    pub(super) async fn start(self: Arc<Self>, request: LaunchRequest, consent: Consent) -> Result<()> {
        let spec = self.spec();
        let _lock = self.locks.lock(&request.name).await;
        let definitions = try_join_all(request.definitions.iter().map(|name| self.definitions.get(name))).await?;
        if consent != Consent::Any {
            consent.covers(&self.task_cache.tasks_of(&request.name).await?, &spec)?;
        }
        let network =
            if definitions.iter().any(|it| it.awsvpc) { Some(self.network(&spec.launch).await?) } else { None };
        let mark = started_by((since_1970().as_millis() as u64, fastrand::u16(..10_000)), definitions.len());
        let shared =
            settings(&spec.launch).cluster(spec.cluster()).started_by(&mark).set_tags(Some(request.tags.clone()));
        let runs = definitions.iter().map(|definition| {
            let containers = definition.containers.iter().map(|container| {
                ContainerOverride::builder()
                    .name(&container.name)
                    .set_environment(Some(request.environment.clone()))
                    .build()
            });
            let overrides = TaskOverride::builder().set_container_overrides(Some(containers.collect())).build();
            let input = shared.clone().task_definition(&definition.arn).overrides(overrides);
            self.run(if definition.awsvpc { input.set_network_configuration(network.clone()) } else { input })
        });
        let outcomes = join_all(runs).await;
        let started: Vec<_> = outcomes.iter().flatten().cloned().collect();
        if let Some(error) = outcomes.into_iter().find_map(Result::err) {
            tracing::warn!("preview {}: the launch failed: {}", request.name, error.to_string().escape_debug());
            let reason = format!("{OTHER_TASK} did not start");
            let undo = || self.stop(started.iter().map(|entry| entry.id()), &reason);
            let mut undone = undo().await;
            if undone.is_err() {
                // `StopTask` may not know yet of a task that has only just started.
                tokio::time::sleep(Duration::from_secs(2)).await;
                undone = undo().await;
            }
            let left = undone.err().map(|also| format!("; and its other tasks still run: {also}"));
            return Err(Error::Failed(format!("{error}{}", left.unwrap_or_default())));
        }
        tracing::info!("preview {}: launched {}", request.name, request.definitions.join(", "));
        self.await_routes(spec.cluster(), &started).await;
        // These ended so soon that no table may have had them.
        let stopped = self.inventory_store.inventory().stopped;
        for entry in started.iter().filter(|entry| stopped.contains(entry.id())) {
            self.failures.lock().note_early_loss(&request.name, entry.id());
            self.inventory_store.changed.notify_one();
        }
        tokio::task::yield_now().await;
        Ok(())
    }

    async fn run(&self, input: RunTaskInputBuilder) -> Result<Arc<Entry>> {
        // The same token makes a second try harmless.
        let input = input.client_token(format!("{:032x}", fastrand::u128(..)));
        let began = Instant::now();
        let send = |aws: &aws::Clients| {
            let input = input.clone();
            let ecs = aws.ecs.clone();
            async move { input.send_with(&ecs).await }
        };
        let mut pause = Duration::from_millis(250);
        let answer = loop {
            match self.aws.call("ecs:RunTask", send).await {
                Err(error)
                    if matches!(error.kind, Kind::Throttled | Kind::Unanswered) && began.elapsed() + pause < TRYING =>
                {
                    tokio::time::sleep(pause.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
                    pause *= 2;
                }
                answer => break answer?,
            }
        };
        let Some(mut task) = answer.tasks().first().cloned() else {
            let reasons: Vec<_> =
                answer.failures().iter().flat_map(|it| [it.reason(), it.detail()]).flatten().collect();
            return Err(Error::Failed(format!("ECS did not start the task: {}", reasons.join(": "))));
        };
        task.tags.clone_from(input.get_tags());
        let entry =
            Entry::new(task).ok_or_else(|| Error::Failed("ECS started a task that is no preview".to_owned()))?;
        self.task_cache.note_launch(entry.clone());
        Ok(entry)
    }

    /// One monitor describes the tasks of all who wait here.
    async fn await_routes(&self, cluster: &str, started: &[Arc<Entry>]) {
        let began = Instant::now();
        let is_known = |id: &str| {
            let inventory = self.inventory_store.inventory();
            inventory.stopped.contains(id)
                || inventory.clusters.get(cluster).is_some_and(|it| it.tasks.contains_key(id))
        };
        loop {
            let unknown: Vec<_> = started.iter().filter(|entry| !is_known(entry.id())).collect();
            if unknown.is_empty() || began.elapsed() > ROUTING {
                // The table is made on this thread too.
                return tokio::task::yield_now().await;
            }
            unknown.iter().for_each(|entry| _ = self.inventory_store.lookups.ask(cluster, entry.id(), true));
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn network(&self, launch: &Launch) -> Result<NetworkConfiguration> {
        if launch.subnets.is_empty() {
            let fix = "previews.launch.subnets is not set, and berthgate's own network is unknown";
            let mut own = self.own_network().await.map_err(|cause| Error::Failed(format!("{fix}: {cause}")))?;
            // ECS refuses a public address for a task on EC2.
            if let (Some(LaunchType::Ec2), Some(vpc)) = (&launch.launch_type, &mut own.awsvpc_configuration) {
                vpc.assign_public_ip = None;
            }
            return Ok(own);
        }
        let vpc = AwsVpcConfiguration::builder()
            .set_subnets(Some(launch.subnets.clone()))
            .set_security_groups(Some(launch.security_groups.clone()).filter(|groups| !groups.is_empty()))
            .assign_public_ip(if launch.assign_public_ip { AssignPublicIp::Enabled } else { AssignPublicIp::Disabled });
        Ok(NetworkConfiguration::builder().set_awsvpc_configuration(vpc.build().ok()).build())
    }

    async fn own_network(&self) -> std::result::Result<NetworkConfiguration, Box<dyn std::error::Error + Send + Sync>> {
        let find = async || {
            let own = aws::own_task().await.and_then(|own| own.cluster.zip(own.arn));
            let (cluster, arn) = own.ok_or("it does not run on ECS")?;
            let tasks = self
                .aws
                .call("ecs:DescribeTasks", |aws| aws.ecs.describe_tasks().cluster(&cluster).tasks(arn).send())
                .await?;
            let service = tasks.tasks().first().and_then(|task| task.group()?.strip_prefix("service:"));
            let service = service.ok_or("it is no service's task")?;
            let call = self.aws.call("ecs:DescribeServices", |aws| {
                aws.ecs.describe_services().cluster(&cluster).services(service).send()
            });
            let network = call.await?.services.into_iter().flatten().find_map(|service| service.network_configuration);
            Ok(network.ok_or("its service has no awsvpc network")?)
        };
        self.own_network.get_or_try_init(find).await.cloned()
    }
}

fn settings(launch: &Launch) -> RunTaskInputBuilder {
    let input = RunTaskInput::builder().count(1).enable_execute_command(launch.execute_command);
    let strategy = launch.capacity_providers.iter().filter_map(|provider| {
        let item = CapacityProviderStrategyItem::builder().capacity_provider(&provider.name);
        item.weight(provider.weight.into()).base(provider.base.into()).build().ok()
    });
    match launch.launch_type {
        None if !launch.capacity_providers.is_empty() => input.set_capacity_provider_strategy(Some(strategy.collect())),
        None | Some(LaunchType::Fargate) => input.launch_type(sdk::LaunchType::Fargate),
        Some(LaunchType::Ec2) => input.launch_type(sdk::LaunchType::Ec2),
        Some(LaunchType::External) => input.launch_type(sdk::LaunchType::External),
    }
}
