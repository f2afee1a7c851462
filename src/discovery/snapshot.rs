//! The last good inventory in `state`, from which a replica serves if it starts during an AWS outage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::Inventory;
use crate::aws::{Aws, Document};
use crate::config::Location;
use crate::config::tags::Tags;
use crate::telemetry::{problems, unix_seconds};

const SUBJECT: &str = "state";
/// An unchanged snapshot is written again this often, so that its age says how far it can be trusted.
const RENEW: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub inventory: Inventory,
    /// For each service whose tags are faulty, the last that were not.
    pub good_tags: BTreeMap<String, Tags>,
}

impl Snapshot {
    pub fn new(mut inventory: Inventory, good_tags: BTreeMap<String, Tags>) -> Self {
        // A source that falls silent has not changed what is known.
        inventory.clusters.values_mut().for_each(|cluster| Arc::make_mut(cluster).fresh = false);
        Self { inventory, good_tags }
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    /// In seconds since 1970.
    saved: u64,
    snapshot: Snapshot,
}

impl Document for Stored {
    const VERSION: u64 = 1;
    const LIMIT: usize = 64 << 20;
}

/// The snapshot and its age. One that cannot be read is reported.
pub async fn restore(aws: &Aws, state: &Location) -> Option<(Snapshot, Duration)> {
    let location = object(state);
    let stored = tokio::time::timeout(Duration::from_secs(5), aws.load::<Stored>(&location)).await;
    let stored = stored.unwrap_or_else(|_| Err(format!("{location}: no answer in time")));
    problems::outcome(SUBJECT, &stored);
    stored.ok()?.0.map(|stored| (stored.snapshot, Duration::from_secs(unix_seconds().saturating_sub(stored.saved))))
}

/// Writes each snapshot that is sent, at most once a second. `is_current` says that every source answers.
pub async fn persist(
    aws: Arc<Aws>,
    state: Location,
    mut latest: watch::Receiver<Snapshot>,
    is_current: impl Fn() -> bool,
) {
    let location = object(&state);
    let mut due = false;
    loop {
        match tokio::time::timeout(if due { Duration::from_secs(10) } else { RENEW }, latest.changed()).await {
            Ok(Err(_)) => return,
            Err(_) if !due && !is_current() => continue,
            _ => {}
        }
        let snapshot = latest.borrow_and_update().clone();
        let saved = save(&aws, &location, snapshot).await;
        problems::outcome(SUBJECT, &saved);
        due = saved != Ok(true);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// `Ok(false)` if another replica wrote first.
async fn save(aws: &Aws, location: &Location, snapshot: Snapshot) -> Result<bool, String> {
    let (_, old) = aws.load::<Stored>(location).await?;
    aws.save(location, &Stored { saved: unix_seconds(), snapshot }, old.as_ref()).await
}

/// Where the snapshot is, under `state`.
pub fn object(state: &Location) -> Location {
    state.join("inventory.json")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Users have stored this format, so it must open whole in every later release.
    #[test]
    fn a_snapshot_of_format_1_opens_whole() {
        let sample = include_str!("../../tests/samples/inventory-1.json");
        let stored = Stored::parse(sample.as_bytes()).unwrap();
        assert_eq!(stored.to_bytes().unwrap(), sample.trim().as_bytes());
        let task = &stored.snapshot.inventory.clusters["prod"].tasks["0f"];
        assert_eq!(task.address(Some(80), None), Ok("192.0.2.1:32768".parse().unwrap()));
    }

    #[test]
    fn a_membership_keeps_its_stored_form() {
        let sample = r#"{"id":"0f","link":null,"ip":null,"port":null,"mappings":[],"bridged":false,"zone":null,"revision":null,"status":"starting","preview":{"name":"shop","launch":[5,7],"size":2,"created":9}}"#;
        let task: crate::discovery::Task = serde_json::from_str(sample).unwrap();
        assert_eq!(task.membership.as_ref().unwrap().name, "shop");
        assert_eq!(serde_json::to_string(&task).unwrap(), sample);
    }
}
