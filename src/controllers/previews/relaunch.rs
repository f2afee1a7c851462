//! Sees a relaunch through: finds out when its tasks listen, and then stops either the old ones or the new.
//!
//! Every replica does this, so a launch needs nothing more from the replica that began it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_sdk_ecs::types::DesiredStatus;
use futures_util::future::join_all;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::error::Result;
use super::history::{OTHER_TASK, REQUESTED, TOO_SLOW, has_succeeded};
use super::launches::{Launch, Preview, routed_ports};
use super::manager::Manager;
use crate::discovery::Source;
use crate::telemetry::{problems, since_1970};

const PROBE_EVERY: Duration = Duration::from_millis(500);
const PROBES_AT_ONCE: usize = 64;
/// The discovery intervals for which replaced tasks run on, so that every replica has switched.
const GRACE: u32 = 3;

/// ECS calls a task running before its server listens.
pub async fn probe(manager: Arc<Manager>) {
    loop {
        _ = timeout(PROBE_EVERY, manager.changed.notified()).await;
        let inventory = manager.inventory_store.inventory();
        let config = manager.config.load_full();
        let previews = manager.previews(&inventory);
        let ports = routed_ports(&config);
        let launches = previews.iter().flat_map(|preview| &preview.launches);
        let endpoints = launches.flat_map(|launch| ports.iter().flat_map(|port| launch.endpoints(*port)));
        let endpoints: Vec<_> = endpoints.filter(|(_, address)| manager.filter.check(*address).is_ok()).collect();
        let (known, mut silent): (Vec<_>, Vec<_>) =
            endpoints.into_iter().partition(|(task, address)| manager.readiness.lock().listens(task, *address));
        fastrand::shuffle(&mut silent);
        let answers = silent.iter().take(PROBES_AT_ONCE).map(async |endpoint| {
            matches!(timeout(2 * PROBE_EVERY, TcpStream::connect(endpoint.1)).await, Ok(Ok(_))).then_some(*endpoint)
        });
        let mut listening = BTreeMap::<_, BTreeSet<_>>::new();
        for (task, address) in join_all(answers).await.into_iter().flatten().chain(known) {
            listening.entry(task.id.clone()).or_default().insert(address.port());
        }
        let mut readiness = manager.readiness.lock();
        if readiness.listening != listening {
            readiness.listening = listening;
            manager.inventory_store.changed.notify_one();
        }
    }
}

pub async fn finish_relaunches(manager: Arc<Manager>) {
    // By preview, the launch that has replaced older ones, and since when.
    let mut switched = HashMap::new();
    loop {
        let interval = manager.inventory_store.interval();
        tokio::time::sleep(interval.max(Duration::from_millis(100))).await;
        // On an old view, the new tasks may be gone already.
        if !manager.inventory_store.is_up_to_date(&Source::Cluster(manager.spec().cluster().to_owned())) {
            switched.clear();
            continue;
        }
        let inventory = manager.inventory_store.inventory();
        let before = std::mem::take(&mut switched);
        let mut outcome = Ok(());
        let previews = manager.previews(&inventory);
        let is_listed = |id| previews.iter().flat_map(|preview| &preview.launches).any(|launch| launch.id == id);
        manager.readiness.lock().finished.retain(|id, _| is_listed(*id));
        for preview in previews.iter().filter(|preview| preview.launches.len() > 1) {
            if preview.serving > 0 {
                let key = (preview.name.to_owned(), preview.launches[preview.serving].id);
                let since = before.get(&key).copied().unwrap_or_else(Instant::now);
                switched.insert(key, since);
                if since.elapsed() >= GRACE * interval {
                    outcome = outcome.and(manager.replace(preview, preview.serving).await);
                }
            }
            for at in preview.serving + 1..preview.launches.len() {
                outcome = outcome.and(manager.check_relaunch(preview, at).await);
            }
        }
        problems::outcome("previews relaunch", &outcome);
    }
}

impl Manager {
    /// Looks at a relaunch that does not serve yet.
    async fn check_relaunch(&self, preview: &Preview<'_>, at: usize) -> Result<()> {
        let launch = &preview.launches[at];
        let limit = self.spec().launch.timeout.0;
        let mut ended = Vec::new();
        if !launch.whole {
            ended = self.task_cache.tasks(DesiredStatus::Stopped, self.inventory_store.interval()).await?;
            ended.retain(|it| {
                it.member.name == preview.name && it.member.launch == launch.id && it.status() == "STOPPED"
            });
        }
        for entry in &ended {
            if !has_succeeded(entry, &self.definitions).await? {
                let reason = entry.stop_reason().unwrap_or_default();
                return self.roll_back(preview, launch, &format!("{OTHER_TASK} failed: {reason}")).await;
            }
        }
        if !ended.is_empty() && self.readiness.lock().finished.insert(launch.id, ended.len()) != Some(ended.len()) {
            self.inventory_store.changed.notify_one();
        }
        if since_1970().saturating_sub(Duration::from_millis(launch.id.0)) > limit {
            let reason = format!("{TOO_SLOW} within {}", humantime::format_duration(limit));
            return self.roll_back(preview, launch, &reason).await;
        }
        Ok(())
    }

    async fn replace(&self, preview: &Preview<'_>, by: usize) -> Result<()> {
        tracing::info!("preview {}: its new tasks are ready, so the old ones are stopped", preview.name);
        let old: Vec<_> =
            preview.launches[..by].iter().flat_map(|launch| &launch.tasks).map(|task| &*task.id).collect();
        self.stop(old, REQUESTED).await
    }

    async fn roll_back(&self, preview: &Preview<'_>, launch: &Launch<'_>, reason: &str) -> Result<()> {
        let reason: String = reason.chars().filter(|c| !c.is_control()).take(250).collect();
        tracing::warn!("preview {}: the relaunch is stopped, and the old tasks stay: {reason}", preview.name);
        let new: Vec<_> = launch.tasks.iter().map(|task| &*task.id).collect();
        self.stop(new, &reason).await
    }
}
