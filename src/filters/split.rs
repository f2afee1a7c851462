//! `split` and weights: which of a route's targets gets a request.

use std::sync::atomic::Ordering::Relaxed;

use crate::http::Request;
use crate::router::{Route, Target};

/// Steps of the golden ratio spread each share evenly, where counting would serve it in one run.
const GOLDEN_STEP: u64 = 0x9E37_79B9_7F4A_7C15;

/// Gives the target's position. One without backends leaves its share to the others, unless it sleeps.
pub fn choose(route: &Route, request: &Request<'_>) -> usize {
    if route.targets.len() == 1 {
        return 0;
    }
    // Of the services that share a wildcard, not all may own this host.
    let is_open_to_all = route.targets.iter().all(|target| target.owned_hosts.is_empty());
    let host = if is_open_to_all { String::new() } else { request.host().unwrap_or_default().0 };
    let may_serve = |target: &Target| target.weight > 0 && target.owned_hosts.allow(&host);
    let weighted = || route.targets.iter().enumerate().filter(|(_, target)| may_serve(target));
    if let Some((at, _)) = weighted().find(|(_, target)| is_stuck_to(target, request)) {
        return at;
    }
    let any_can_serve = weighted().any(|(_, target)| can_serve(target));
    let candidates = || weighted().filter(|(_, target)| !any_can_serve || can_serve(target));
    let total: u64 = candidates().map(|(_, target)| u64::from(target.weight)).sum();
    let turn = route.turn.fetch_add(GOLDEN_STEP, Relaxed);
    let mut point = ((u128::from(turn) * u128::from(total)) >> 64) as u64;
    for (at, target) in candidates() {
        match point.checked_sub(target.weight.into()) {
            Some(rest) => point = rest,
            None => return at,
        }
    }
    0
}

fn is_stuck_to(target: &Target, request: &Request<'_>) -> bool {
    target.pool.as_ref().is_some_and(|pool| pool.sent_cookies(request).value().is_some())
}

fn can_serve(target: &Target) -> bool {
    target.pool.as_ref().is_none_or(|pool| !pool.backends.is_empty() || pool.is_asleep())
}
