//! Watches one ECS cluster.
//!
//! Tasks are listed for the whole cluster, which costs two calls for each 100 tasks however many
//! services they belong to.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_sdk_ecs::types::{DesiredStatus, TaskField};

use super::blue_green::BlueGreen;
use super::ecs_services::Services;
use super::ecs_task::{DetailsCache, service};
use super::round::{check_described, empty_answer};
use super::store::put;
use super::{
    Cluster, DRAIN_TAG, Description, InventoryStore, PollTimer, Round, ServiceId, Source, Task, drain, family,
    list_tasks, short_name,
};
use crate::aws::Aws;
use crate::config::tags;

/// ECS's description of a task is many times the size of what is kept of it.
const HELD_AT_ONCE: usize = 500;
/// How long an instance id that ECS does not know is left alone.
const RECHECK_UNKNOWN: Duration = Duration::from_secs(60);

/// So that one monitor, for all who wait on a task, uses half of this replica's calls at most.
const BETWEEN_LOOK_UPS: Duration = Duration::from_millis(400);
/// How long the list may lag behind a task that a look-up has found.
const LIST_LAG: Duration = Duration::from_secs(60);

struct Watcher {
    aws: Arc<Aws>,
    store: Arc<InventoryStore>,
    name: String,
    cluster: Cluster,
    services: Services,
    unknown: HashMap<String, Instant>,
    found: HashMap<String, Instant>,
    details_cache: DetailsCache,
    blue_green: BlueGreen,
    /// By task, why its drain tag cannot be read.
    drain_faults: BTreeMap<String, String>,
}

pub async fn watch(aws: Arc<Aws>, store: Arc<InventoryStore>, name: String) {
    let source = Source::Cluster(name.clone());
    let known = store.inventory().clusters.remove(&name);
    let mut has_view = known.is_some();
    let cluster = known.map(Arc::unwrap_or_clone).unwrap_or_default();
    let mut watcher = Watcher {
        aws,
        store: store.clone(),
        name,
        cluster,
        services: Default::default(),
        unknown: Default::default(),
        found: Default::default(),
        details_cache: Default::default(),
        blue_green: Default::default(),
        drain_faults: Default::default(),
    };
    let mut timer = PollTimer::new();
    loop {
        let mut round = watcher.round().await;
        // A replica that starts on one wrong answer would pass its health check and serve nothing.
        if !has_view && round.answered && (watcher.cluster.tasks.is_empty() || watcher.cluster.services.is_empty()) {
            round = watcher.round().await;
        }
        has_view |= round.answered;
        store.publish(&source, round.answered, round.error(), |inventory| {
            has_view && put(&mut inventory.clusters, &watcher.name, &watcher.cluster)
        });
        source.report_left_out(&watcher.faults());
        let mut pause = pin!(timer.wait(&store, &source, &round));
        loop {
            let requested = store.lookups.requested.notified();
            let asked =
                if round.answered && !round.throttled() { store.lookups.open(&watcher.name) } else { Vec::new() };
            if !asked.is_empty() {
                watcher.look_up(&asked).await;
            }
            tokio::select! {
                biased;
                () = &mut pause => break,
                () = requested, if asked.is_empty() => {}
                () = tokio::time::sleep(BETWEEN_LOOK_UPS), if !asked.is_empty() => {}
            }
        }
    }
}

impl Watcher {
    async fn round(&mut self) -> Round {
        let mut round = Round::default();
        self.tasks(&mut round).await;
        if round.answered {
            // After the tasks, so that a deployment is known in the round that finds its first task.
            let deploying = self.deploying();
            self.services.update(&self.aws, &self.name, &mut self.cluster.services, &deploying, &mut round).await;
            self.follow_blue_green().await;
        }
        self.drain_faults.retain(|id, _| self.cluster.tasks.contains_key(id));
        round
    }

    /// The routed services that have a deployment under way, or tasks of several deployments.
    fn deploying(&self) -> BTreeSet<String> {
        let mut deployments = BTreeMap::<_, BTreeSet<_>>::new();
        for task in self.cluster.tasks.values() {
            if let (Some(service_id), Some(id)) = (&task.service_id, &task.started_by) {
                deployments.entry(&service_id.service).or_default().insert(id);
            }
        }
        let deploying = self.cluster.services.iter().filter(|(name, description)| {
            let has_change = description.schedule.as_ref().is_some_and(|schedule| schedule.change.is_some());
            let is_mixed = deployments.get(name).is_some_and(|ids| ids.len() > 1);
            (has_change || is_mixed) && self.may_be_routed(name, description)
        });
        deploying.map(|(name, _)| name.clone()).collect()
    }

    fn may_be_routed(&self, service: &str, description: &Description) -> bool {
        tags::wants_route(&description.tags) || self.store.is_named(&ServiceId::new(&self.name, service))
    }

    async fn follow_blue_green(&mut self) {
        let deploying = self.deploying();
        let services = self.cluster.services.iter_mut().filter(|(name, _)| deploying.contains(*name));
        let changes = services.filter_map(|(_, description)| description.schedule.as_mut()?.change.as_mut());
        self.blue_green.update(&self.aws, changes.collect(), self.store.interval()).await;
    }

    /// What is wrong, though the cluster's tasks and services are known.
    fn faults(&self) -> Vec<String> {
        let of_tasks = self.drain_faults.iter().map(|(id, fault)| format!("task {id}: {fault}"));
        let of_services = self.services.tagged_to_drain.iter().map(|name| {
            format!(
                "service {name}: {DRAIN_TAG} belongs on a task; remove it, or ECS may propagate it to each new task"
            )
        });
        of_tasks.chain(of_services).chain(self.blue_green.fault()).collect()
    }

    async fn tasks(&mut self, round: &mut Round) {
        let listed = round.check(list_tasks(&self.aws, &self.name, &DesiredStatus::Running).await);
        self.cluster.fresh = listed.is_some();
        round.answered = listed.is_some();
        let Some(mut asked) = listed else { return };
        let ids: BTreeSet<_> = asked.iter().map(|arn| short_name(arn).to_owned()).collect();
        let gone: BTreeSet<_> = self.cluster.tasks.keys().filter(|id| !ids.contains(*id)).cloned().collect();
        self.found.retain(|id, time| !ids.contains(id) && time.elapsed() < LIST_LAG);
        let doubted = self.drop_unlisted(&ids);
        let registered = self.registered_but_unlisted(&ids);
        let mut unlisted = registered.clone();
        unlisted.extend(self.found.keys().chain(&doubted).cloned());
        asked.extend(unlisted.iter().cloned());
        for id in self.describe(&asked, round).await.into_iter().filter(|id| unlisted.contains(id)) {
            self.cluster.tasks.remove(&id);
            if gone.contains(&id) && registered.contains(&id) {
                self.store.stop(&id);
            } else {
                self.unknown.insert(id, Instant::now());
            }
        }
        let has_stayed = |id: &String| self.cluster.tasks.contains_key(id) && !self.found.contains_key(id);
        if ids.is_empty() && doubted.iter().any(has_stayed) {
            self.cluster.fresh = false;
            round.errors.push(empty_answer("ecs:ListTasks"));
        }
    }

    /// Drops the unlisted tasks of services that still have a listed one, as in a deployment. The other unlisted
    /// tasks are returned: they stay until their descriptions confirm the loss.
    fn drop_unlisted(&mut self, listed: &BTreeSet<String>) -> Vec<String> {
        let tasks = &mut self.cluster.tasks;
        let remaining = tasks.values().filter(|task| listed.contains(&task.id));
        let served: BTreeSet<_> = remaining.filter_map(|task| task.service_id.clone()).collect();
        let has_sibling = |task: &Task| task.service_id.as_ref().is_some_and(|service| served.contains(service));
        tasks.retain(|id, task| listed.contains(id) || !has_sibling(task));
        tasks.keys().filter(|id| !listed.contains(*id)).cloned().collect()
    }

    /// Describes the tasks that requests are waiting for.
    async fn look_up(&mut self, asked: &[String]) {
        let known: BTreeSet<_> = asked.iter().filter(|id| self.cluster.tasks.contains_key(*id)).cloned().collect();
        let mut round = Round::default();
        self.describe(asked, &mut round).await;
        let is_new = |id: &str| self.cluster.tasks.contains_key(id) && !known.contains(id);
        self.found.extend(asked.iter().filter(|id| is_new(id)).map(|id| (id.clone(), Instant::now())));
        self.store.update(|inventory| put(&mut inventory.clusters, &self.name, &self.cluster));
        self.store.lookups.answer(&self.name, asked, is_new);
        if round.throttled() {
            tokio::time::sleep(5 * BETWEEN_LOOK_UPS).await;
        }
    }

    /// Brings these tasks up to date, and returns the ids that ECS does not know.
    async fn describe(&mut self, asked: &[String], round: &mut Round) -> Vec<String> {
        let mut unknown = Vec::new();
        for group in asked.chunks(HELD_AT_ONCE) {
            unknown.extend(self.describe_group(group, round).await);
            if round.throttled() {
                break;
            }
        }
        unknown
    }

    async fn describe_group(&mut self, asked: &[String], round: &mut Round) -> Vec<String> {
        let mut described = Vec::new();
        let mut unknown = Vec::new();
        let watches = self.store.watches(&self.name);
        let membership = |task: &_| watches.iter().find_map(|watch| (watch.membership)(task));
        for batch in asked.chunks(100) {
            let answer = self.aws.call("ecs:DescribeTasks", |aws| {
                let request = aws.ecs.describe_tasks().cluster(&self.name).include(TaskField::Tags);
                request.set_tasks(Some(batch.to_vec())).send()
            });
            match round.check(answer.await) {
                Some(answer) => {
                    let missing = check_described("ecs:DescribeTasks", answer.tasks().len(), answer.failures(), round);
                    unknown.extend(missing.into_iter().map(str::to_owned));
                    described.extend(answer.tasks.unwrap_or_default());
                }
                None if round.throttled() => break,
                None => {}
            }
        }
        let families = self.store.families(&self.name);
        described.retain(|task| {
            let id = short_name(task.task_arn().unwrap_or_default());
            let leaving =
                matches!(task.last_status(), Some("DEACTIVATING" | "STOPPING" | "DEPROVISIONING" | "STOPPED"));
            let stopped = leaving || task.desired_status() == Some("STOPPED");
            if stopped {
                self.store.stop(id);
            }
            let is_wanted = service(task).is_some()
                || membership(task).is_some()
                || task.task_definition_arn().is_some_and(|arn| families.contains(family(arn)));
            if stopped || !is_wanted {
                self.cluster.tasks.remove(id);
            }
            is_wanted && !stopped
        });
        self.details_cache.fetch_missing(&self.aws, &self.name, &described, round).await;
        for description in &described {
            let Some(mut task) = self.details_cache.task(short_name(&self.name), description) else { continue };
            // A task never moves, so an answer without its address takes nothing away.
            if let (None, Some(known)) = (task.ip, self.cluster.tasks.get(&task.id).and_then(|known| known.ip)) {
                task.ip = Some(known);
                task.no_address = None;
            }
            self.drain_faults.remove(&task.id);
            match drain::is_asked(description.tags()) {
                Ok(is_asked) => task.drained = is_asked,
                Err(fault) => _ = self.drain_faults.insert(task.id.clone(), fault),
            }
            self.cluster.tasks.insert(task.id.clone(), Task { membership: membership(description), ..task });
        }
        unknown
    }

    /// Cloud Map keeps listing a task for a while after ECS has begun to stop it. Only a description tells
    /// such a task from one that is too new to be listed.
    fn registered_but_unlisted(&mut self, listed: &BTreeSet<String>) -> BTreeSet<String> {
        self.unknown.retain(|_, time| time.elapsed() < RECHECK_UNKNOWN);
        let inventory = self.store.inventory();
        let registries = inventory.namespaces.values().flat_map(|namespace| namespace.services.values());
        registries
            .flat_map(|registry| &registry.instances)
            .filter(|instance| {
                instance.service_id.as_ref().is_some_and(|service_id| service_id.cluster == short_name(&self.name))
            })
            .map(|instance| &instance.id)
            .filter(|id| super::is_task_id(id))
            .filter(|id| !listed.contains(*id) && !inventory.stopped.contains(*id) && !self.unknown.contains_key(*id))
            .cloned()
            .collect()
    }
}
