//! How often each preview is visited: counted here, and added up across replicas in CloudWatch.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::error::Result;
use super::routes;
use crate::aws::{Aws, Counter};
use crate::router::Table;
use crate::telemetry::problems;
use crate::upstream::Usage;

const COUNTER: Counter = Counter { namespace: "mirage-ecs", name: "RequestCount", dimension: "subdomain" };
const EVERY: Duration = Duration::from_secs(60);
/// As far back as a count can be asked for.
pub const LONGEST: Duration = Duration::from_secs(366 * 86_400);

pub struct Counts {
    aws: Arc<Aws>,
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
    pub fn new(aws: Arc<Aws>) -> Self {
        Self { aws, state: Mutex::default(), flushing: Default::default() }
    }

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

    pub async fn publish(&self) {
        loop {
            tokio::time::sleep(EVERY).await;
            _ = self.flush().await;
        }
    }

    /// What is not sent stays for the next time.
    pub async fn flush(&self) -> Result<()> {
        let _lock = self.flushing.lock().await;
        let unsent = Vec::from_iter(self.unsent());
        let mut outcome = Ok(());
        for batch in unsent.chunks(Counter::BATCH) {
            let sent = COUNTER.add(&self.aws, batch).await;
            if sent.is_err() {
                outcome = outcome.and(sent);
                continue;
            }
            for (name, count) in batch {
                let mut state = self.state.lock();
                state.unsent.entry(name.clone()).and_modify(|it| *it = it.saturating_sub(*count));
                state.sent.extend((*count > 0).then(|| (name.clone(), (*count, Instant::now()))));
            }
        }
        problems::outcome("previews counts", &outcome);
        Ok(outcome?)
    }

    /// The requests to each of these previews in the last `span`.
    pub async fn visits(&self, names: &[String], span: Duration) -> Result<Vec<u64>> {
        let _lock = self.flushing.lock().await;
        let mut sums = Vec::new();
        for batch in names.chunks(Counter::BATCH) {
            sums.extend(COUNTER.sums(&self.aws, batch, span).await?);
        }
        let unsent = self.unsent();
        let state = self.state.lock();
        let sent = |name| state.sent.get(name).filter(|(_, time)| time.elapsed() < span).map_or(0, |(count, _)| *count);
        Ok(names.iter().zip(sums).map(|(name, sum)| sum.max(sent(name)) + unsent.get(name).unwrap_or(&0)).collect())
    }
}
