//! A deployment that ECS has under way in a service.

use std::collections::BTreeSet;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// It divides a service's tasks into those of the new revision and the others.
#[derive(Debug, Clone, PartialEq)]
pub struct Deployment {
    /// `ecs-svc/ID`, which its tasks have as `startedBy`.
    pub id: String,
    /// The ids of its tasks.
    pub new_tasks: BTreeSet<String>,
    /// When the first of them started, by ECS's clock, so that all replicas count the steps of a rollout alike.
    pub began: SystemTime,
    /// How many tasks the service needs for its traffic.
    pub desired_count: u32,
    pub traffic: Traffic,
}

/// What ECS says of the new revision's part of the production traffic.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Traffic {
    /// New tasks replace old ones, and each that runs may serve.
    Rolling,
    /// Both revisions run in full, and the new one should have this share, from 0 to 1.
    Share(f64),
    /// Its share was 0 when ECS last said. It gets nothing while old tasks serve, and takes over if they stop.
    Standby,
    /// The new revision is being taken back, and should have none.
    RollingBack,
}
