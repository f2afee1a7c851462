//! `task_hosts.records`: an A record to each running task's public address.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ownership::{self, Orphans, OwnerMark, RECONCILE, Schedule, TICK};

use crate::aws::{self, Aws, RecordSet, Zone};
use crate::config::TaskHosts;
use crate::discovery::{InventoryStore, Source, Status, Task, short_name};
use crate::telemetry::{Problem, problems};

const TTL: u32 = 30;

struct Reconciler {
    aws: Arc<Aws>,
    spec: TaskHosts,
    mark: OwnerMark,
    /// By network interface.
    addresses: HashMap<String, Ipv4Addr>,
    /// The tasks of the last pass that got through.
    known: HashSet<String>,
    orphans: Orphans,
}

pub async fn reconcile(aws: Arc<Aws>, inventory_store: Arc<InventoryStore>, spec: TaskHosts) {
    let subject = format!("{} records", spec.name());
    let owner = spec.service.as_deref().or(spec.family.as_deref()).unwrap_or_default();
    let mark = OwnerMark::new(format_args!("{}/{}", short_name(&spec.cluster), short_name(owner)));
    let mut reconciler = Reconciler {
        aws,
        spec,
        mark,
        addresses: Default::default(),
        known: Default::default(),
        orphans: Default::default(),
    };
    let mut last = Vec::new();
    let mut changed = Instant::now();
    let mut schedule = Schedule::default();
    loop {
        tokio::time::sleep(TICK).await;
        let sound = inventory_store.is_up_to_date(&Source::Cluster(reconciler.spec.cluster.clone()));
        let inventory = inventory_store.inventory();
        // A list from memory may lack new tasks, whose records would then look like orphans.
        if !inventory.clusters.get(&reconciler.spec.cluster).is_some_and(|cluster| cluster.fresh) {
            continue;
        }
        let running: Vec<_> =
            inventory.hosted(&reconciler.spec).filter(|task| task.status != Status::Starting).cloned().collect();
        if !schedule.is_due(running != last) {
            continue;
        }
        let outcome = reconciler.pass(&running, sound.then(|| 3 * inventory_store.interval())).await;
        changed = if running == last { changed } else { Instant::now() };
        let pause = outcome.map(|complete| {
            // EC2 may need a moment to show a new task's address.
            let awaits_address = !complete && changed.elapsed() < RECONCILE / 5;
            if awaits_address || !reconciler.orphans.is_empty() { inventory_store.interval() } else { RECONCILE }
        });
        schedule.passed(&subject, pause);
        last = running;
    }
}

impl Reconciler {
    /// `grace_period` is how long another replica may know of a task before this one does. Without it, this one
    /// may have missed tasks, and removes no record of a task that it never saw. Says whether every task has one.
    async fn pass(&mut self, running: &[Task], grace_period: Option<Duration>) -> Result<bool, aws::Error> {
        let unaddressed = self.look_up(running).await?;
        let aws = self.aws.clone();
        let zone = Zone { aws: &aws, id: self.spec.records.as_ref().map_or("", |records| &records.zone_id) };
        let mut existing = BTreeMap::<_, Vec<_>>::new();
        for set in zone.sets_under(self.spec.domain.as_str()).await? {
            existing.entry(self.spec.task(&set.name).map(str::to_owned)).or_default().push(set);
        }
        let mut changes = Vec::new();
        let mut taken = None;
        for task in running {
            let old = existing.remove(&Some(task.id.clone())).unwrap_or_default();
            let Some(address) = task.interface.as_ref().and_then(|id| self.addresses.get(id)) else { continue };
            let new =
                vec![self.set(&task.id, "A", address.to_string()), self.set(&task.id, "TXT", self.mark.0.clone())];
            match self.mark.own(&old) {
                _ if old.is_empty() => changes.push((old, new)),
                Some(own) if new.iter().all(|set| own.contains(set)) => {}
                Some(own) => changes.push((own, new)),
                None => taken = Some(ownership::taken(&new[0].name)),
            }
        }
        if grace_period.is_none() {
            self.orphans = Orphans::default();
        }
        let earlier = std::mem::take(&mut self.orphans);
        for (id, sets) in existing {
            let Some((id, own)) = id.zip(self.mark.own(&sets)) else { continue };
            let was_known = self.known.contains(&id);
            let age = self.orphans.note(id, &earlier);
            if was_known || grace_period.is_some_and(|grace_period| age >= grace_period) {
                changes.push((own, Vec::new()));
            }
        }
        zone.change_all(&changes).await?;
        self.known = running.iter().map(|task| task.id.clone()).collect();
        let unaddressed =
            unaddressed.then(|| "a task has no public address; records need awsvpc and assignPublicIp".to_owned());
        // These are reported at once, and do not slow the records of other tasks.
        let faults = taken.into_iter().chain(unaddressed).map(|cause| Problem::new(self.spec.name(), cause));
        let faults: Vec<_> = faults.collect();
        let complete = faults.is_empty();
        problems::report(&format!("{} tasks", self.spec.name()), faults);
        Ok(complete)
    }

    /// Says whether any task is still without a public address.
    async fn look_up(&mut self, running: &[Task]) -> Result<bool, aws::Error> {
        let interfaces: HashSet<_> = running.iter().filter_map(|task| task.interface.as_deref()).collect();
        self.addresses.retain(|id, _| interfaces.contains(id.as_str()));
        let lacking: Vec<_> = interfaces.into_iter().filter(|id| !self.addresses.contains_key(*id)).collect();
        for batch in lacking.chunks(100) {
            self.addresses.extend(self.aws.public_addresses(batch).await?);
        }
        Ok(running.iter().any(|task| task.interface.as_ref().is_none_or(|id| !self.addresses.contains_key(id))))
    }

    fn set(&self, id: &str, kind: &str, value: String) -> RecordSet {
        RecordSet { name: format!("{id}.{}", self.spec.domain), kind: kind.to_owned(), ttl: TTL, values: vec![value] }
    }
}
