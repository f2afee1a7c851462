//! Repeats each backend's check, and turns the results into its state.
//!
//! Pingora's own scheduler checks one backend after another, and starts new ones as healthy.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::task::AbortHandle;

use super::check::Check;
use crate::upstream::backend::State;
use crate::upstream::pool::Pool;

/// Failed checks in a row that take a healthy backend out. One pass brings it back.
const FAILURES: u32 = 2;

/// One task for each checked backend, by its id.
#[derive(Default)]
pub struct Checks(HashMap<u64, AbortHandle>);

impl Checks {
    pub fn follow<'a>(&mut self, pools: impl Iterator<Item = &'a Arc<Pool>>) {
        let mut before = std::mem::take(&mut self.0);
        for (pool, settings) in pools.filter_map(|pool| Some((pool, pool.spec.health_check.as_ref()?))) {
            for backend in &pool.backends {
                let running = before.remove(&backend.id).unwrap_or_else(|| {
                    tokio::spawn(repeat(pool.name.clone(), Check::new(pool, backend, settings))).abort_handle()
                });
                self.0.insert(backend.id, running);
            }
        }
        before.values().for_each(AbortHandle::abort);
    }
}

async fn repeat(upstream: String, check: Check) {
    let backend = &check.backend;
    let mut failures = 0;
    loop {
        let outcome = Box::pin(check.run()).await;
        failures = if outcome.is_ok() { 0 } else { FAILURES.min(failures + 1) };
        match (outcome, backend.checked()) {
            (Ok(()), State::Healthy) | (Err(_), State::Unhealthy) => {}
            (Ok(()), _) => {
                tracing::info!("{upstream}: {} passes its health check", backend.address);
                backend.set_checked(State::Healthy);
            }
            (Err(_), _) if failures < FAILURES => {}
            (Err(cause), _) => {
                tracing::warn!("{upstream}: {} fails its health check: {cause}", backend.address);
                backend.set_checked(State::Unhealthy);
            }
        }
        tokio::time::sleep(check.settings.interval.0.mul_f64(1.0 - fastrand::f64() / 10.0)).await;
    }
}
