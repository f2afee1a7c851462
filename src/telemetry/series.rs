//! The request counts of one route and upstream.
//!
//! The routing table owns them, so a removed route's series go with it.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use super::per_worker::PerWorker;

/// The duration histogram's upper bounds, in seconds.
pub const BOUNDS: [f64; 14] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 5., 10., 60.];

pub struct Series {
    pub route: String,
    pub upstream: String,
    /// A worker meets another thread at its lock only during a scrape.
    shards: PerWorker<Mutex<Totals>>,
}

#[derive(Default)]
pub struct Totals {
    pub codes: BTreeMap<u16, u64>,
    /// Not cumulative. The last one has no bound.
    pub buckets: [u64; BOUNDS.len() + 1],
    pub seconds: f64,
}

impl Series {
    pub fn new(route: &str, upstream: &str) -> Self {
        Self { route: route.to_owned(), upstream: upstream.to_owned(), shards: PerWorker::from_fn(Mutex::default) }
    }

    pub fn count(&self, status: u16, duration: Duration) {
        let seconds = duration.as_secs_f64();
        let mut totals = self.shards.own().lock();
        *totals.codes.entry(status).or_default() += 1;
        totals.buckets[BOUNDS.iter().take_while(|bound| seconds > **bound).count()] += 1;
        totals.seconds += seconds;
    }

    pub fn totals(&self) -> Totals {
        let mut sum = Totals::default();
        for shard in self.shards.all() {
            let totals = shard.lock();
            totals.codes.iter().for_each(|(code, count)| *sum.codes.entry(*code).or_default() += count);
            sum.buckets.iter_mut().zip(totals.buckets).for_each(|(sum, count)| *sum += count);
            sum.seconds += totals.seconds;
        }
        sum
    }
}
