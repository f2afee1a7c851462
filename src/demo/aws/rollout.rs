//! A service's revisions, deployments and task sets, and how they pass from one state to the next.

use std::time::SystemTime;

use serde::Serialize;

/// All that a service knows of its deployments.
pub(super) struct Rollouts {
    /// What `DescribeServices` lists as `deployments`. The first is PRIMARY.
    pub revisions: Vec<Revision>,
    /// What `DescribeServiceDeployments` knows, oldest first.
    pub deployments: Vec<Deployment>,
    /// A service that has any lists no `deployments`.
    pub task_sets: Vec<TaskSet>,
    pub strategy: Strategy,
}

pub(super) struct Revision {
    /// `ecs-svc/ID`.
    pub id: String,
    /// `None` for the first, which has whatever its tasks have.
    pub definition: Option<String>,
    pub created: SystemTime,
    pub state: &'static str,
    pub reason: Option<String>,
}

pub(super) struct TaskSet {
    pub id: String,
    pub definition: String,
    pub created: SystemTime,
    pub is_primary: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Strategy {
    #[default]
    Rolling,
    /// A rolling deployment that ECS takes back once enough of its tasks have failed.
    CircuitBreaker,
    BlueGreen,
}

#[derive(Debug, Clone)]
pub struct Deployment {
    /// The `startedBy` of its tasks.
    pub id: String,
    pub state: DeploymentState,
    /// When `StopServiceDeployment` was accepted for it.
    pub stop_calls: Vec<SystemTime>,
    /// The end of its ARN.
    pub(super) key: String,
    /// The revisions that it replaces, the one with the production traffic last.
    pub(super) sources: Vec<String>,
    pub(super) stage: Option<Stage>,
    /// The new revision's production traffic, in percent.
    pub(super) weight: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DeploymentState {
    InProgress,
    RollingBack,
    Completed,
    RolledBack,
    /// A later one has overtaken it.
    Stopped,
}

/// The stages of a blue/green deployment, in their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Stage {
    ScaleUp,
    PostScaleUp,
    TestTrafficShift,
    PostTestTrafficShift,
    ProductionTrafficShift,
    PostProductionTrafficShift,
    BakeTime,
    CleanUp,
}

impl Default for Rollouts {
    fn default() -> Self {
        let first = Revision {
            id: new_id(),
            definition: None,
            created: SystemTime::UNIX_EPOCH,
            state: "COMPLETED",
            reason: None,
        };
        Self { revisions: vec![first], deployments: Vec::new(), task_sets: Vec::new(), strategy: Strategy::default() }
    }
}

impl Rollouts {
    /// The `startedBy` of a task of this definition that starts now.
    pub fn starter(&self, definition: &str) -> &str {
        if let Some(set) = self.task_sets.iter().rfind(|set| set.definition == definition) {
            return &set.id;
        }
        let own = self.revisions.iter().find(|revision| revision.definition.as_deref() == Some(definition));
        &own.unwrap_or(&self.revisions[0]).id
    }

    /// Begins to replace `old`, the service's definition so far. Returns the deployment's id.
    pub fn begin(&mut self, old: Option<&str>, new: &str) -> String {
        assert!(self.task_sets.is_empty(), "a service with task sets has no deployments");
        if let Some(overtaken) = self.current() {
            overtaken.state = DeploymentState::Stopped;
        }
        let primary = &mut self.revisions[0];
        primary.definition = primary.definition.take().or(old.map(str::to_owned));
        let id = new_id();
        self.deployments.push(Deployment {
            id: id.clone(),
            state: DeploymentState::InProgress,
            stop_calls: Vec::new(),
            key: std::iter::repeat_with(fastrand::alphanumeric).take(21).collect(),
            sources: self.revisions.iter().map(|revision| revision.id.clone()).collect(),
            stage: (self.strategy == Strategy::BlueGreen).then_some(Stage::ScaleUp),
            weight: None,
        });
        let created = later_than(self.revisions.iter().map(|revision| revision.created));
        let definition = Some(new.to_owned());
        self.revisions.insert(0, Revision { id: id.clone(), definition, created, state: "IN_PROGRESS", reason: None });
        id
    }

    /// The deployment that is in progress or rolling back.
    pub fn current(&mut self) -> Option<&mut Deployment> {
        self.deployments.last_mut().filter(|deployment| deployment.is_under_way())
    }

    /// Makes the last completed revision PRIMARY again. `who` begins the reason that ECS gives.
    pub fn roll_back(&mut self, who: &str) {
        let Some(deployment) = self.current().filter(|it| it.state == DeploymentState::InProgress) else { return };
        deployment.state = DeploymentState::RollingBack;
        self.revisions[0].state = "FAILED";
        let oldest = self.revisions.len() - 1;
        let mut good =
            self.revisions.remove(self.revisions.iter().position(|it| it.state == "COMPLETED").unwrap_or(oldest));
        good.state = "IN_PROGRESS";
        good.reason = Some(format!("{who}: rolling back to deploymentId {}.", good.id));
        self.revisions.insert(0, good);
    }

    /// Leaves only the PRIMARY revision.
    pub fn finish(&mut self) {
        let Some(deployment) = self.current() else { return };
        deployment.state = match deployment.state {
            DeploymentState::RollingBack => DeploymentState::RolledBack,
            _ => DeploymentState::Completed,
        };
        self.revisions.truncate(1);
        self.revisions[0].state = "COMPLETED";
        self.revisions[0].reason = None;
    }

    /// Returns its id.
    pub fn add_task_set(&mut self, definition: &str) -> String {
        let created = later_than(self.task_sets.iter().map(|set| set.created));
        let id = new_id();
        self.task_sets.push(TaskSet { id: id.clone(), definition: definition.to_owned(), created, is_primary: false });
        id
    }
}

impl Deployment {
    pub(super) fn is_under_way(&self) -> bool {
        matches!(self.state, DeploymentState::InProgress | DeploymentState::RollingBack)
    }
}

fn new_id() -> String {
    format!("ecs-svc/{:019}", fastrand::u64(..10_u64.pow(19)))
}

/// Now, but so that no two things are equally old on the wire.
fn later_than(times: impl Iterator<Item = SystemTime>) -> SystemTime {
    times.map(|time| time + std::time::Duration::from_millis(10)).fold(SystemTime::now(), SystemTime::max)
}
