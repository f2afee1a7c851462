//! Upstreams that run on demand: what counts as their use, and what a browser gets while no task is ready.

use super::exchange::{Demand, Exchange};
use crate::http::{Cause, Request};
use crate::upstream::Pool;

/// Counts a request that has passed its route's rules. A browser gets a page in place of being held.
pub(super) fn count(exchange: &mut Exchange, pool: &Pool, request: &Request<'_>) -> Result<(), Cause> {
    if pool.usage().start_timeout().is_none() {
        return Ok(());
    }
    let hosts = exchange.route().and_then(|route| route.task_hosts());
    let names_no_task =
        hosts.is_some_and(|hosts| hosts.task(&exchange.request.host).and_then(|id| pool.task(id)).is_none());
    if names_no_task || (pool.service_id.is_some() && is_health_check(&exchange.request.path, pool, request)) {
        return Ok(());
    }
    let page_load = exchange.auth_request(request).is_page_load();
    exchange.forwarding.demand = Some(Demand { _use: pool.usage().begin(), page_load });
    if page_load && pool.backends.is_empty() {
        request_scale_up(exchange, pool);
        return Err(Cause::Starting);
    }
    Ok(())
}

/// Tells the controllers that a request has found no task.
pub fn request_scale_up(exchange: &Exchange, pool: &Pool) {
    pool.usage().request_scale_up();
    exchange.shared.scale_up_requested.notify_one();
}

fn is_health_check(path: &str, pool: &Pool, request: &Request<'_>) -> bool {
    let agent = request.header("user-agent").unwrap_or_default();
    // `/` is the default of `health_check.path`, and where people come in.
    let is_checked = pool.spec.health_check.as_ref().is_some_and(|check| check.path == path && check.path != "/");
    is_checked
        || path == "/healthz"
        || agent.starts_with(b"ELB-HealthChecker")
        || agent.starts_with(b"Amazon-Route53-Health-Check-Service")
}
