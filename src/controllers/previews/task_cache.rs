//! The previews' tasks as ECS describes them, with their environment and why they stopped.
//!
//! Callers that ask at the same time share one round of calls.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use aws_sdk_ecs::types::{self as sdk, DesiredStatus, TaskField};
use parking_lot::Mutex;

use super::error::{Error, Result, invalid};
use super::tags;
use crate::aws::Aws;
use crate::config::{Parameter, Previews};
use crate::discovery::{Membership, is_task_id, list_tasks, millis, short_name};
use crate::telemetry::since_1970;

/// How long ECS may take to list and describe a task that it has just started.
const LAG: Duration = Duration::from_secs(60);

/// Stands for the value of a parameter with `mask`.
pub const MASK: &str = "********";

pub type Entries = Vec<Arc<Entry>>;

pub struct TaskCache {
    aws: Arc<Aws>,
    spec: Arc<ArcSwap<Previews>>,
    running: tokio::sync::Mutex<TaskList>,
    stopped: tokio::sync::Mutex<TaskList>,
    /// By id, what this replica has just launched.
    launched: Mutex<HashMap<String, (Instant, Arc<Entry>)>>,
    /// When this replica last launched or stopped a task.
    changed: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct TaskList {
    /// With the time at which it was asked for.
    last: Option<(Instant, Result<Entries>)>,
    /// By id, the listed tasks that need no further description: those of others, and those that have ended.
    settled: HashMap<String, Option<Arc<Entry>>>,
}

pub struct Entry {
    pub task: sdk::Task,
    pub member: Membership,
}

impl Entry {
    pub fn new(task: sdk::Task) -> Option<Arc<Self>> {
        Some(Arc::new(Self { member: tags::membership(&task)?, task }))
    }

    pub fn id(&self) -> &str {
        short_name(self.task.task_arn().unwrap_or_default())
    }

    pub fn definition(&self) -> &str {
        self.task.task_definition_arn().unwrap_or_default()
    }

    pub fn status(&self) -> &str {
        self.task.last_status().unwrap_or_default()
    }

    pub fn is_stopped(&self) -> bool {
        self.task.desired_status() == Some("STOPPED")
    }

    /// What the launch gave its first container.
    pub fn environment(&self) -> impl Iterator<Item = (&str, &str)> {
        let first = self.task.overrides().and_then(|overrides| overrides.container_overrides().first());
        first.into_iter().flat_map(|it| it.environment()).filter_map(|pair| Some((pair.name()?, pair.value()?)))
    }

    /// The value that its launch had for a parameter. Show it only through [`Self::shown_parameters`].
    pub fn parameter(&self, parameter: &Parameter) -> Option<&str> {
        let tag = self.task.tags().iter().find(|tag| tag.key() == Some(&parameter.name));
        let variable = || self.environment().find(|(name, _)| Some(*name) == parameter.env.as_deref());
        tag.and_then(|tag| tag.value()).or_else(|| Some(variable()?.1))
    }

    /// The names and values of its launch's parameters, as people may see them. The branch comes first.
    pub fn shown_parameters(&self, spec: &Previews) -> Vec<(String, &str)> {
        let mut shown = Vec::new();
        for parameter in spec.parameters() {
            if let Some(value) = self.parameter(&parameter) {
                shown.push((parameter.name, if parameter.mask { MASK } else { value }));
            }
        }
        shown.sort_by_key(|(name, _)| name != "branch");
        shown
    }

    /// How long ago it was launched, in words.
    pub fn age(&self) -> String {
        let minutes = (since_1970().as_millis() as i64 - self.member.created).max(0) / 60_000;
        match minutes {
            0 => "just now".to_owned(),
            1..120 => format!("{minutes} min ago"),
            120..2880 => format!("{} h ago", minutes / 60),
            _ => format!("{} days ago", minutes / 1440),
        }
    }

    /// When it began to stop, in milliseconds since 1970.
    pub fn ended(&self) -> i64 {
        let task = &self.task;
        match task.stopping_at().or(task.execution_stopped_at()).or(task.stopped_at()) {
            Some(time) => millis(Some(time)),
            None if self.status() == "STOPPED" => self.member.created,
            None => since_1970().as_millis() as i64,
        }
    }

    /// ECS's reason for the stop, and what each container adds.
    pub fn stop_reason(&self) -> Option<String> {
        let containers = self.task.containers().iter().filter_map(|container| {
            let exit = container.exit_code().filter(|code| *code != 0).map(|code| format!("exit code {code}"));
            Some(format!("{}: {}", container.name()?, container.reason().map(str::to_owned).or(exit)?))
        });
        let parts: Vec<_> = self.task.stopped_reason().map(str::to_owned).into_iter().chain(containers).collect();
        (self.is_stopped() && !parts.is_empty()).then(|| parts.join("; "))
    }
}

impl TaskCache {
    pub fn new(aws: Arc<Aws>, spec: Arc<ArcSwap<Previews>>) -> Self {
        Self {
            aws,
            spec,
            running: Default::default(),
            stopped: Default::default(),
            launched: Mutex::default(),
            changed: Mutex::default(),
        }
    }

    pub fn note_launch(&self, entry: Arc<Entry>) {
        self.launched.lock().insert(entry.id().to_owned(), (Instant::now(), entry));
        *self.changed.lock() = Some(Instant::now());
    }

    pub fn note_stop(&self, id: &str) {
        self.launched.lock().remove(id);
        *self.changed.lock() = Some(Instant::now());
    }

    fn just_launched(&self) -> HashMap<String, Arc<Entry>> {
        let mut launched = self.launched.lock();
        launched.retain(|_, (time, _)| time.elapsed() < LAG);
        launched.iter().map(|(id, (_, entry))| (id.clone(), entry.clone())).collect()
    }

    /// By name, and the newest first. The answer is at most `age` old.
    pub async fn tasks(&self, desired: DesiredStatus, age: Duration) -> Result<Entries> {
        let asked = Instant::now();
        let changed = *self.changed.lock();
        let stopped = desired == DesiredStatus::Stopped;
        let list = &mut *if stopped { &self.stopped } else { &self.running }.lock().await;
        if let Some((_, entries)) =
            list.last.as_ref().filter(|(time, _)| *time + age >= asked && Some(*time) >= changed)
        {
            return entries.clone();
        }
        let began = Instant::now();
        let entries = self.list(&desired, list).await.map(|mut entries| {
            entries.retain(|entry| entry.is_stopped() == stopped);
            entries.sort_by_cached_key(|it| {
                (it.member.name.clone(), std::cmp::Reverse((it.member.launch, it.member.created)))
            });
            entries
        });
        list.last.insert((began, entries)).1.clone()
    }

    /// The tasks of one preview that are meant to run.
    pub async fn tasks_of(&self, name: &str) -> Result<Entries> {
        let all = self.tasks(DesiredStatus::Running, Duration::ZERO).await?;
        Ok(all.into_iter().filter(|entry| entry.member.name == name).collect())
    }

    /// One task by its id or ARN, if it is a preview's.
    pub async fn task(&self, id: &str) -> Result<Arc<Entry>> {
        let id = short_name(id).to_ascii_lowercase();
        if !is_task_id(&id) {
            return invalid("id is not a task's id or ARN");
        }
        let found = match self.describe(std::slice::from_ref(&id)).await?.pop() {
            Some(task) => Entry::new(task),
            None => self.just_launched().remove(&id),
        };
        found.ok_or_else(|| Error::Invalid(format!("no preview has the task {id}")))
    }

    async fn list(&self, desired: &DesiredStatus, list: &mut TaskList) -> Result<Entries> {
        let listed = list_tasks(&self.aws, self.spec.load_full().cluster(), desired).await?;
        let mut launched = self.just_launched();
        let ids: BTreeSet<_> =
            listed.iter().map(|arn| short_name(arn).to_owned()).chain(launched.keys().cloned()).collect();
        list.settled.retain(|id, _| ids.contains(id));
        launched.retain(|id, _| !list.settled.contains_key(id));
        let mut entries: Vec<_> = list.settled.values().flatten().cloned().collect();
        let open: Vec<_> = ids.into_iter().filter(|id| !list.settled.contains_key(id)).collect();
        for task in self.describe(&open).await? {
            let id = short_name(task.task_arn().unwrap_or_default()).to_owned();
            let has_ended = task.last_status() == Some("STOPPED") && task.desired_status() == Some("STOPPED");
            // Tags can be added later, so only a service's task is known to stay another's.
            let settled = has_ended || task.group().is_some_and(|it| it.starts_with("service:"));
            let entry = Entry::new(task);
            launched.remove(&id);
            list.settled.extend(settled.then(|| (id, entry.clone())));
            entries.extend(entry);
        }
        Ok(entries.into_iter().chain(launched.into_values()).collect())
    }

    async fn describe(&self, ids: &[String]) -> Result<Vec<sdk::Task>> {
        let spec = self.spec.load_full();
        let mut tasks = Vec::new();
        for batch in ids.chunks(100) {
            let call = self.aws.call("ecs:DescribeTasks", |aws| {
                aws.ecs
                    .describe_tasks()
                    .cluster(spec.cluster())
                    .include(TaskField::Tags)
                    .set_tasks(Some(batch.to_vec()))
                    .send()
            });
            let answer = call.await?;
            if let Some(reason) =
                answer.failures().iter().filter_map(|it| it.reason()).find(|reason| *reason != "MISSING")
            {
                return Err(Error::Failed(format!("ecs:DescribeTasks failed: {reason}")));
            }
            tasks.extend(answer.tasks.unwrap_or_default());
        }
        Ok(tasks)
    }
}
