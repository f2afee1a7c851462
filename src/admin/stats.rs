//! `/api/stats`: the counters from which the dashboard works out rates and latency.

use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use crate::filters::SharedState;
use crate::telemetry::BOUNDS;

#[derive(Serialize)]
pub struct Stats {
    /// Since the start.
    seconds: f64,
    connections: usize,
    bounds: &'static [f64],
    /// All requests by their duration. The last has no bound.
    buckets: [u64; BOUNDS.len() + 1],
    routes: Vec<Counts>,
}

#[derive(Serialize)]
struct Counts {
    route: String,
    upstream: String,
    requests: u64,
    /// Those with a 5xx status.
    errors: u64,
    seconds: f64,
}

impl Stats {
    pub fn new(shared: &SharedState) -> Self {
        let table = shared.table.load();
        let mut buckets = [0; BOUNDS.len() + 1];
        let routes = table.series.values().map(|series| &**series).chain([&shared.unrouted]).filter_map(|series| {
            let totals = Some(series.totals()).filter(|totals| !totals.codes.is_empty())?;
            buckets.iter_mut().zip(totals.buckets).for_each(|(sum, count)| *sum += count);
            Some(Counts {
                route: series.route.clone(),
                upstream: series.upstream.clone(),
                requests: totals.codes.values().sum(),
                errors: totals.codes.range(500..600).map(|(_, count)| count).sum(),
                seconds: totals.seconds,
            })
        });
        let routes = routes.collect();
        let connections = shared.connections.load(Relaxed);
        Self { seconds: shared.started.elapsed().as_secs_f64(), connections, bounds: &BOUNDS, buckets, routes }
    }
}
