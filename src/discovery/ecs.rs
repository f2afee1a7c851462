//! Watches one ECS cluster.
//!
//! Tasks are listed for the whole cluster, which costs two calls for each 100 tasks however many
//! services they belong to. Tags change rarely, so a quarter of the services is described each round.

use std::collections::{BTreeSet, HashMap};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_sdk_ecs::types::{DesiredStatus, Failure, ServiceField, TaskField};

use super::ecs_task::{DetailsCache, service};

use super::store::put;
use super::{
    Cluster, Description, InventoryStore, PollTimer, Round, Source, Task, all_pages, family, list_tasks, millis,
    own_tags, short_name,
};
use crate::aws::{self, Aws};

const TAG_ROUNDS: usize = 4;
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
    described: HashMap<String, Instant>,
    unknown: HashMap<String, Instant>,
    found: HashMap<String, Instant>,
    details_cache: DetailsCache,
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
        described: Default::default(),
        unknown: Default::default(),
        found: Default::default(),
        details_cache: Default::default(),
    };
    let mut timer = PollTimer::new();
    loop {
        let mut round = Round::default();
        watcher.tasks(&mut round).await;
        if round.answered {
            watcher.services(&mut round).await;
        }
        has_view |= round.answered;
        store.publish(&source, round.answered, round.error(), |inventory| {
            has_view && put(&mut inventory.clusters, &watcher.name, &watcher.cluster)
        });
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
    async fn tasks(&mut self, round: &mut Round) {
        let listed = round.check(list_tasks(&self.aws, &self.name, &DesiredStatus::Running).await);
        self.cluster.fresh = listed.is_some();
        round.answered = listed.is_some();
        let Some(mut asked) = listed else { return };
        let ids: BTreeSet<_> = asked.iter().map(|arn| short_name(arn).to_owned()).collect();
        let gone: BTreeSet<_> =
            self.cluster.tasks.extract_if(.., |id, _| !ids.contains(id)).map(|(id, _)| id).collect();
        self.found.retain(|id, time| !ids.contains(id) && time.elapsed() < LIST_LAG);
        let mut unlisted = self.registered_but_unlisted(&ids);
        unlisted.extend(self.found.keys().cloned());
        asked.extend(unlisted.iter().cloned());
        for id in self.describe(&asked, round).await.into_iter().filter(|id| unlisted.contains(id)) {
            if gone.contains(&id) { self.store.stop(&id) } else { _ = self.unknown.insert(id, Instant::now()) }
        }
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
        let tags = if watches.is_empty() { None } else { Some(vec![TaskField::Tags]) };
        for batch in asked.chunks(100) {
            let answer = self.aws.call("ecs:DescribeTasks", |aws| {
                let request = aws.ecs.describe_tasks().cluster(&self.name).set_include(tags.clone());
                request.set_tasks(Some(batch.to_vec())).send()
            });
            match round.check(answer.await) {
                Some(answer) => {
                    unknown.extend(missing("ecs:DescribeTasks", answer.failures(), round).map(str::to_owned));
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
                self.cluster.tasks.remove(id);
                self.store.stop(id);
            }
            !stopped
                && (service(task).is_some()
                    || membership(task).is_some()
                    || task.task_definition_arn().is_some_and(|arn| families.contains(family(arn))))
        });
        self.details_cache.fetch_missing(&self.aws, &self.name, &described, round).await;
        for description in &described {
            if let Some(task) = self.details_cache.task(short_name(&self.name), description) {
                self.cluster.tasks.insert(task.id.clone(), Task { membership: membership(description), ..task });
            }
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

    async fn services(&mut self, round: &mut Round) {
        let aws = &self.aws;
        let name = &self.name;
        let listed = all_pages("ecs:ListServices", |token| async move {
            let page = aws.call("ecs:ListServices", |aws| {
                aws.ecs.list_services().cluster(name).max_results(100).set_next_token(token).send()
            });
            page.await.map(|page| (page.service_arns.unwrap_or_default(), page.next_token))
        });
        let Some(listed) = round.check(listed.await) else { return };
        let names: BTreeSet<_> = listed.iter().map(|arn| short_name(arn).to_owned()).collect();
        self.cluster.services.retain(|name, _| names.contains(name));
        self.described.retain(|name, _| names.contains(name));

        let mut due: Vec<_> = names.into_iter().collect();
        due.sort_by_key(|name| self.described.get(name).copied());
        let new = due.len() - self.described.len();
        due.truncate((new + self.described.len().div_ceil(TAG_ROUNDS)).next_multiple_of(10));
        for batch in due.chunks(10) {
            let answer = aws.call("ecs:DescribeServices", |aws| {
                let request = aws.ecs.describe_services().cluster(name).include(ServiceField::Tags);
                request.set_services(Some(batch.to_vec())).send()
            });
            let Some(answer) = round.check(answer.await) else { if round.throttled() { break } else { continue } };
            // A listed service that is missing is too new or just gone; the next list tells which.
            missing("ecs:DescribeServices", answer.failures(), round).for_each(drop);
            for service in answer.services() {
                let Some(name) = service.service_name().filter(|name| batch.iter().any(|asked| asked == name)) else {
                    continue;
                };
                let tags =
                    own_tags(service.tags().iter().filter_map(|tag| Some((tag.key()?, tag.value().unwrap_or("")))));
                self.cluster
                    .services
                    .insert(name.to_owned(), Description { tags, created: millis(service.created_at()) });
                self.described.insert(name.to_owned(), Instant::now());
            }
        }
    }
}

/// The ids that ECS does not know. Any other failure inside an answer is an error of the round.
fn missing<'a>(
    action: &'static str,
    failures: &'a [Failure],
    round: &mut Round,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let is_missing = |failure: &&Failure| failure.reason() == Some("MISSING");
    if let Some(failure) = failures.iter().find(|failure| !is_missing(failure)) {
        let detail = format!("{}: {}", failure.arn().unwrap_or_default(), failure.reason().unwrap_or_default());
        round.errors.push(aws::Error::new(action, aws::Kind::Other, detail));
    }
    failures.iter().filter(is_missing).filter_map(|failure| failure.arn().map(short_name))
}
