//! Follows the stages and weights of a cluster's blue/green deployments.
//!
//! A role may lack the permission for this call, which also has a quota of its own. So its failures are kept apart
//! from the round's: they hold up neither readiness nor the polls of tasks.

use std::time::{Duration, Instant};

use aws_sdk_ecs::types::{
    self as sdk, DeploymentStrategy, ServiceDeploymentLifecycleStage as Stage, ServiceDeploymentStatus as Status,
};

use super::round::empty_answer;
use super::{Change, Traffic, short_name};
use crate::aws::{self, Aws};

const ACTION: &str = "ecs:DescribeServiceDeployments";
const BATCH: usize = 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct BlueGreen {
    failure: Option<Failure>,
}

struct Failure {
    error: aws::Error,
    at: Instant,
    pause: Duration,
}

impl BlueGreen {
    /// Brings the `traffic` of each blue/green deployment among `changes` up to date.
    pub async fn update(&mut self, aws: &Aws, mut changes: Vec<&mut Change>, interval: Duration) {
        changes.retain(|change| change.arn.is_some());
        let is_paused = self.failure.as_ref().is_some_and(|last| last.at.elapsed() < last.pause);
        if changes.is_empty() || !is_paused {
            self.ask(aws, &mut changes, interval).await;
        }
        if self.failure.is_some() {
            for change in changes.into_iter().filter(|change| change.traffic == Traffic::Share(0.0)) {
                change.traffic = Traffic::Standby;
            }
        }
    }

    async fn ask(&mut self, aws: &Aws, changes: &mut [&mut Change], interval: Duration) {
        let mut error = None;
        for batch in changes.chunks_mut(BATCH) {
            if let Err(cause) = describe(aws, batch).await {
                error = Some(cause);
                break;
            }
        }
        let pause = self.failure.as_ref().map_or(interval, |last| last.pause * 2).min(interval * 8).min(LONGEST_PAUSE);
        self.failure = error.map(|error| Failure { error, at: Instant::now(), pause });
    }

    pub fn fault(&self) -> Option<String> {
        let error = &self.failure.as_ref()?.error;
        // AWS's own message names the deployment, and would make a new problem of each.
        let error = if error.kind == aws::Kind::Denied { error.advice() } else { error.clone() };
        Some(format!("the traffic of blue/green deployments stays where it is, since {error}"))
    }
}

async fn describe(aws: &Aws, changes: &mut [&mut Change]) -> Result<(), aws::Error> {
    let arns = changes.iter().filter_map(|change| change.arn.clone()).collect();
    let call =
        aws.call(ACTION, |aws| aws.ecs.describe_service_deployments().set_service_deployment_arns(Some(arns)).send());
    let answer = call.await?;
    if answer.service_deployments().is_empty() && answer.failures().is_empty() {
        return Err(empty_answer(ACTION));
    }
    // One that is missing is too new to be described, and is asked for again in the next round.
    for change in changes {
        let is_its = |it: &&sdk::ServiceDeployment| it.service_deployment_arn == change.arn && deploys(it, &change.id);
        if let Some(traffic) = answer.service_deployments().iter().find(is_its).and_then(traffic) {
            change.traffic = traffic;
        }
    }
    Ok(())
}

/// Whether it starts the tasks that have `id` as `startedBy`. The ARN of their revision ends in the same number.
pub fn deploys(deployment: &sdk::ServiceDeployment, id: &str) -> bool {
    let target = deployment.target_service_revision().and_then(sdk::ServiceRevisionSummary::arn);
    target.is_some_and(|arn| short_name(arn) == short_name(id))
}

/// `None` if the description does not tell.
fn traffic(deployment: &sdk::ServiceDeployment) -> Option<Traffic> {
    if matches!(
        deployment.status()?,
        Status::RollbackRequested | Status::RollbackInProgress | Status::RollbackSuccessful | Status::RollbackFailed
    ) {
        return Some(Traffic::RollingBack);
    }
    weighted_share(deployment).or_else(|| share_of_stage(deployment)).map(Traffic::Share)
}

/// Weights that are all zero say nothing, since some revision must serve.
fn weighted_share(deployment: &sdk::ServiceDeployment) -> Option<f64> {
    let green = deployment.target_service_revision()?.requested_production_traffic_weight?;
    let others = deployment.source_service_revisions().iter().filter_map(|it| it.requested_production_traffic_weight);
    (green + others.sum::<f64>() > 0.0).then(|| (green / 100.0).clamp(0.0, 1.0))
}

fn share_of_stage(deployment: &sdk::ServiceDeployment) -> Option<f64> {
    if deployment.status() == Some(&Status::Successful) {
        return Some(1.0);
    }
    let strategy = deployment.deployment_configuration().and_then(sdk::DeploymentConfiguration::strategy);
    let shifts_in_steps = matches!(strategy, Some(DeploymentStrategy::Linear | DeploymentStrategy::Canary));
    Some(match deployment.lifecycle_stage()? {
        Stage::ProductionTrafficShift if !shifts_in_steps => 1.0,
        Stage::PostProductionTrafficShift | Stage::BakeTime | Stage::CleanUp => 1.0,
        _ => 0.0,
    })
}
