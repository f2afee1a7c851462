//! How often each preview is visited: counted here, and added up across replicas in CloudWatch.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Manager, Result, routes};
use crate::aws::Counter;
use crate::router::Table;
use crate::telemetry::problems;
use crate::upstream::Usage;

const COUNTER: Counter = Counter { namespace: "mirage-ecs", name: "RequestCount", dimension: "subdomain" };
const EVERY: Duration = Duration::from_secs(60);
/// As far back as a count can be asked for.
pub const LONGEST: Duration = Duration::from_secs(366 * 86_400);

#[derive(Default)]
pub struct Counts {
    state: Mutex<State>,
    flushing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    routed: BTreeMap<String, Vec<Arc<Usage>>>,
    unsent: BTreeMap<String, u64>,
    /// The last count above zero that was sent, and when. CloudWatch may take minutes to show it.
    sent: BTreeMap<String, (u64, Instant)>,
}

impl Counts {
    pub fn follow(&self, table: &Table) {
        let mut routed = BTreeMap::new();
        for (name, route) in routes::routed(table) {
            routed.insert(name.to_owned(), route.pools().map(|pool| pool.usage().clone()).collect());
        }
        let mut state = self.state.lock();
        state.unsent.retain(|name, _| routed.contains_key(name));
        state.sent.retain(|name, _| routed.contains_key(name));
        state.routed = routed;
    }

    /// For each routed preview, what CloudWatch does not have yet.
    fn unsent(&self) -> BTreeMap<String, u64> {
        let State { routed, unsent, .. } = &mut *self.state.lock();
        for (name, usages) in routed {
            *unsent.entry(name.clone()).or_default() += usages.iter().map(|usage| usage.take()).sum::<u64>();
        }
        unsent.clone()
    }
}

pub async fn publish(manager: Arc<Manager>) {
    loop {
        tokio::time::sleep(EVERY).await;
        _ = manager.flush_counts().await;
    }
}

impl Manager {
    /// What is not sent stays for the next time.
    pub(super) async fn flush_counts(&self) -> Result<()> {
        let _alone = self.counts.flushing.lock().await;
        let (unsent, mut outcome) = (Vec::from_iter(self.counts.unsent()), Ok(()));
        for batch in unsent.chunks(Counter::BATCH) {
            let sent = COUNTER.add(&self.aws, batch).await;
            for (name, count) in batch.iter().filter(|_| sent.is_ok()) {
                let mut state = self.counts.state.lock();
                state.unsent.entry(name.clone()).and_modify(|it| *it = it.saturating_sub(*count));
                state.sent.extend((*count > 0).then(|| (name.clone(), (*count, Instant::now()))));
            }
            outcome = outcome.and(sent);
        }
        problems::outcome("previews counts", &outcome);
        Ok(outcome?)
    }

    /// The requests to each of these previews in the last `span`.
    pub(super) async fn visits(&self, names: &[String], span: Duration) -> Result<Vec<u64>> {
        let _alone = self.counts.flushing.lock().await;
        let mut sums = Vec::new();
        for batch in names.chunks(Counter::BATCH) {
            sums.extend(COUNTER.sums(&self.aws, batch, span).await?);
        }
        let unsent = self.counts.unsent();
        let state = self.counts.state.lock();
        let sent = |name| state.sent.get(name).filter(|(_, time)| time.elapsed() < span).map_or(0, |(count, _)| *count);
        Ok(names.iter().zip(sums).map(|(name, sum)| sum.max(sent(name)) + unsent.get(name).unwrap_or(&0)).collect())
    }
}
