//! `previews.links`: an A record `CONTAINER.NAME.zone` for each container with a port.
//!
//! It leads to the newest launch, since the tasks of that must find each other in order to get ready.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::manager::Manager;
use super::tags;
use crate::aws::{self, RecordSet, Zone};
use crate::config::Links;
use crate::controllers::dns_records::ownership::{self, Orphans, OwnerMark, RECONCILE, Schedule, TICK};
use crate::discovery::{Source, short_name};
use crate::telemetry::{Problem, problems};

/// mirage-ecs's too, by which its records are told from others.
const TTL: u32 = 60;

/// Addresses, by `CONTAINER.NAME`.
type Wanted = BTreeMap<String, BTreeSet<String>>;

#[derive(Default)]
struct Reconciler {
    /// What the last pass that got through has written, and where.
    written: Option<(Links, Wanted)>,
    orphans: Orphans,
}

pub async fn reconcile(manager: Arc<Manager>) {
    let mut reconciler = Reconciler::default();
    let mut schedule = Schedule::default();
    loop {
        tokio::time::sleep(TICK).await;
        let spec = manager.spec();
        let Some(links) = spec.links.clone() else {
            problems::forget(|owner| owner.starts_with("previews links"));
            continue;
        };
        // On an old view, another replica's records would look wrong.
        if !manager.inventory_store.is_up_to_date(&Source::Cluster(spec.cluster().to_owned())) {
            continue;
        }
        let plan = (links.clone(), wanted(&manager, &links));
        if !schedule.is_due(reconciler.written.as_ref() != Some(&plan)) {
            continue;
        }
        let outcome = reconciler.pass(&manager, &plan.0, &plan.1).await;
        reconciler.written = outcome.as_ref().ok().map(|_| plan).or(reconciler.written.take());
        let pause = outcome.map(|was_right| if was_right { RECONCILE } else { 3 * manager.inventory_store.interval() });
        schedule.passed("previews links", pause);
    }
}

fn wanted(manager: &Manager, links: &Links) -> Wanted {
    let inventory = manager.inventory_store.inventory();
    let mut wanted = Wanted::new();
    for preview in manager.previews(&inventory).iter().filter(|it| !tags::is_pattern(it.name)) {
        for launch in &preview.launches {
            let mut own = Wanted::new();
            for (task, ip) in launch.tasks.iter().filter_map(|task| Some((task, task.ip.filter(|ip| ip.is_ipv4())?))) {
                let names = task.mappings.iter().map(|mapping| &mapping.container);
                for name in names
                    .filter(|name| name.len() < 64 && !links.exclude_containers.iter().any(|it| it.0.matches(name)))
                {
                    own.entry(format!("{}.{}", name.to_ascii_lowercase(), preview.name))
                        .or_default()
                        .insert(ip.to_string());
                }
            }
            wanted.extend(own);
        }
    }
    wanted
}

impl Reconciler {
    /// Says whether the zone was right already. After a change it is read again, since a replica that lagged
    /// may have undone it.
    async fn pass(&mut self, manager: &Manager, links: &Links, wanted: &Wanted) -> Result<bool, aws::Error> {
        let zone = Zone { aws: &manager.aws, id: &links.zone_id };
        let domain = zone.name().await?;
        let mut existing = BTreeMap::<_, Vec<_>>::new();
        for set in zone.sets_under(&domain).await? {
            existing.entry(set.name.clone()).or_default().push(set);
        }
        let mark = OwnerMark::new(format_args!("previews {}", short_name(manager.spec().cluster())));
        let mut changes = Vec::new();
        let mut faults = Vec::new();
        for (short, addresses) in wanted {
            let name = format!("{short}.{domain}");
            let old = existing.remove(&name).unwrap_or_default();
            let set = |kind: &str, values| RecordSet { name: name.clone(), kind: kind.to_owned(), ttl: TTL, values };
            let is_right =
                |set: &RecordSet| set.kind == "A" && BTreeSet::from_iter(set.values.iter().cloned()) == *addresses;
            let marked = mark.own(&old).is_some();
            if !marked && !old.iter().all(|set| set.kind == "A" && set.ttl == TTL) {
                faults.push(Problem::new("previews links", ownership::taken(&name)));
            } else if !marked {
                changes
                    .push((old, vec![set("A", addresses.iter().cloned().collect()), set("TXT", vec![mark.0.clone()])]));
            } else if !old.iter().any(is_right) {
                let old = old.into_iter().filter(|set| set.kind == "A").collect();
                changes.push((old, vec![set("A", addresses.iter().cloned().collect())]));
            }
        }
        let earlier = std::mem::take(&mut self.orphans);
        for (name, sets) in existing {
            let Some(own) = mark.own(&sets) else { continue };
            let short = name.strip_suffix(&format!(".{domain}")).unwrap_or_default();
            let was_known = self.written.as_ref().is_some_and(|(_, wanted)| wanted.contains_key(short));
            if self.orphans.note(name, &earlier) >= 3 * manager.inventory_store.interval() || was_known {
                changes.push((own, Vec::new()));
            }
        }
        problems::report("previews links taken", faults);
        zone.change_all(&changes).await?;
        Ok(changes.is_empty() && self.orphans.is_empty())
    }
}
