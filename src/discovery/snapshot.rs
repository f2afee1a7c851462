//! The last good inventory in `state`, from which a replica serves if it starts during an AWS outage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::{Inventory, InventoryStore};
use crate::aws::{Aws, Document};
use crate::config::Location;
use crate::config::tags::Tags;
use crate::telemetry::{Problem, problems, since_1970, unix_seconds};

const SUBJECT: &str = "state";
/// An unchanged snapshot is written again at least this often, so that its age says how far it can be trusted.
const RENEW: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(10);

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
    /// When all of it was last known to be true, in seconds since 1970.
    saved: u64,
    snapshot: Snapshot,
}

/// How the last write ended.
#[derive(PartialEq)]
enum Written {
    /// With this [`Stored::saved`].
    At(u64),
    Failed,
}

impl Document for Stored {
    const VERSION: u64 = 1;
    const LIMIT: usize = 64 << 20;
}

/// The snapshot and its age. One that cannot be read, or is older than `max_age`, is reported.
pub async fn restore(aws: &Aws, state: &Location, max_age: Option<Duration>) -> Option<(Snapshot, Duration)> {
    let location = object(state);
    let stored = tokio::time::timeout(Duration::from_secs(5), aws.load::<Stored>(&location)).await;
    let stored = stored.unwrap_or_else(|_| Err(format!("{location}: no answer in time")));
    problems::outcome(SUBJECT, &stored);
    let Stored { saved, mut snapshot } = stored.ok()?.0?;
    let age = Duration::from_secs(unix_seconds().saturating_sub(saved));
    let found = format!("the inventory in {location} is {} old", format_duration(age));
    match max_age {
        Some(max_age) if age > max_age => {
            let limit = format_duration(max_age);
            let message = format!("{found}, past discovery.max_state_age ({limit}), so it is not used");
            problems::report(SUBJECT, [Problem::new(SUBJECT, message)]);
            // The last valid tags hold no address, and they keep a service with faulty tags routed.
            snapshot.inventory = Inventory::default();
        }
        _ => tracing::info!("{found}; it is used until the sources answer"),
    }
    Some((snapshot, age))
}

/// Writes each snapshot that is sent, at most once a second, and an unchanged one again as the sources confirm it.
pub async fn persist(
    aws: Arc<Aws>,
    state: Location,
    mut latest: watch::Receiver<Option<Snapshot>>,
    store: Arc<InventoryStore>,
    max_age: impl Fn() -> Option<Duration>,
) {
    let location = object(&state);
    let mut written = Written::At(0);
    loop {
        let renew = max_age().map_or(RENEW, |age| (age / 4).clamp(Duration::from_secs(1), RENEW));
        let wait = if written == Written::Failed { RETRY } else { renew / 4 };
        let has_changed = match tokio::time::timeout(wait, latest.changed()).await {
            Ok(Ok(())) => true,
            Ok(Err(_)) => return,
            Err(_) => false,
        };
        let confirmed = since_1970().saturating_sub(store.inventory_age()).as_secs();
        let is_due = match written {
            Written::At(last) => confirmed >= last + renew.as_secs(),
            Written::Failed => true,
        };
        if !has_changed && !is_due {
            continue;
        }
        let Some(snapshot) = latest.borrow_and_update().clone() else { continue };
        let saved = save(&aws, &location, Stored { saved: confirmed, snapshot }).await;
        problems::outcome(SUBJECT, &saved);
        written = if saved == Ok(true) { Written::At(confirmed) } else { Written::Failed };
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// `Ok(false)` if another replica wrote first.
async fn save(aws: &Aws, location: &Location, new: Stored) -> Result<bool, String> {
    let (_, old) = aws.load::<Stored>(location).await?;
    aws.save(location, &new, old.as_ref()).await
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
