//! Upstreams that run on demand: what counts as their use, and what a browser gets while no task is ready.

use super::exchange::{Demand, Exchange};
use super::page;
use crate::http::{Cause, Request};
use crate::upstream::{Pool, StartFailure};

/// Takes the place of the route's own policy, which could forbid the script that reloads the waiting page.
pub(super) const PAGE_POLICY: &str =
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:";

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
    if pool.backends.is_empty() && pool.usage().start_failure() == Some(StartFailure::LaunchFailed) {
        return Err(Cause::NoRoute);
    }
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

/// Why the request has found no task, if that is what `cause` is about and the start has failed.
pub(super) fn start_failure(exchange: &Exchange, cause: Cause) -> Option<StartFailure> {
    if exchange.forwarding.demand.is_none() || !matches!(cause, Cause::Starting | Cause::NoRoute) {
        return None;
    }
    exchange.pool()?.usage().start_failure()
}

/// What a browser gets in place of the site. Anyone may see it, so all its words are fixed.
pub(super) fn waiting_page(failure: Option<StartFailure>) -> String {
    const FAILED: &str = "Failed to start";
    let (title, text) = match failure {
        None => ("Starting", "This site is starting, which can take a minute or two."),
        Some(StartFailure::NotWoken) => (
            FAILED,
            "This site is asleep, and the attempt to wake it failed. Its owner can find the cause in the proxy's log.",
        ),
        Some(StartFailure::TaskStopped) => (
            FAILED,
            "This site stopped before it was ready, and is being started again. Its owner can look in its logs.",
        ),
        Some(StartFailure::Overdue) => (
            "Not started yet",
            "This site should have started by now, so it may have failed. Its owner can find out in its logs.",
        ),
        Some(StartFailure::LaunchFailed) => {
            (FAILED, "The launch of this preview failed. The page on which previews are launched gives the cause.")
        }
    };
    let progress = if failure.is_none() { r#"<progress aria-label="Starting"></progress>"# } else { "" };
    let next = match failure {
        Some(StartFailure::LaunchFailed) => "<p>Reload this page once it has been launched again.</p>",
        _ => include_str!("reload.html"),
    };
    page::render(title, progress, text, next)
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
