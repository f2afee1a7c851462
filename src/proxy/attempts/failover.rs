//! Moves a request to another side of its route's split, when its own side has no backend that can serve it.

use std::sync::Arc;
use std::time::Instant;

use super::history::Attempts;
use crate::config;
use crate::filters::{Exchange, request_headers};
use crate::router::{Target, TargetChoice};
use crate::upstream::{Pool, SentCookies};

pub fn switch_if_needed(attempts: &mut Attempts, exchange: &mut Exchange, now: Instant) {
    if exchange.route().is_none_or(|route| route.targets.len() == 1) {
        return;
    }
    let Some(pool) = exchange.pool() else { return };
    if pool.has_usable_backend(|backend| attempts.has_tried(backend), now) {
        return;
    }
    let Some((target, other)) = alternative(attempts, exchange, now) else { return };
    if other.fixed_host != pool.fixed_host {
        attempts.changed_host = Some(request_headers::fixed_or_sent_host(exchange, &other).into());
    }
    attempts.waiting = None;
    exchange.forwarding.sticky_cookies = SentCookies::default();
    exchange.forwarding.is_test = false;
    exchange.forwarding.has_idempotency_key &= other.spec.idempotency_keys;
    if let Some(matched) = &mut exchange.matched {
        matched.target = target;
        matched.newer_pool = None;
    }
}

/// The position of a target that can take the request as it has been prepared, and its pool. Weights decide among several.
pub fn alternative(attempts: &Attempts, exchange: &Exchange, now: Instant) -> Option<(usize, Arc<Pool>)> {
    let (route, own, own_pool) = (exchange.route()?, exchange.target()?, exchange.pool()?);
    // Another service knows nothing of the idempotency keys that this one has seen.
    let may_have_acted = attempts.replays > 0 && !exchange.method().is_idempotent();
    if !matches!(route.attributes.choice, TargetChoice::Weighted) || may_have_acted || runs_on_demand(own_pool) {
        return None;
    }
    let mut chosen = None;
    let mut total_weight = 0;
    for (at, target) in route.targets.iter().enumerate() {
        let Some(pool) = &target.pool else { continue };
        let can_take_it = target.weight > 0
            && pool.name != own_pool.name
            && target.owned_hosts.allow(&exchange.request.host)
            && !runs_on_demand(pool)
            && takes_the_same_head(own_pool, pool)
            && pool.has_usable_backend(|backend| attempts.has_tried(backend), now)
            && has_the_same_rules(own, target);
        if !can_take_it {
            continue;
        }
        total_weight += u64::from(target.weight);
        if fastrand::u64(..total_weight) < target.weight.into() {
            chosen = Some((at, pool.clone()));
        }
    }
    chosen
}

/// Such a side is woken for its requests.
fn runs_on_demand(pool: &Pool) -> bool {
    pool.usage().start_timeout().is_some()
}

/// But for a fixed `Host`, which is replaced.
fn takes_the_same_head(one: &Pool, other: &Pool) -> bool {
    one.spec.protocol().is_h2() == other.spec.protocol().is_h2() && one.spec.behind_host() == other.spec.behind_host()
}

/// The request has passed the guards and rewrites of one side only. Tagged services each bring their own.
fn has_the_same_rules(one: &Target, other: &Target) -> bool {
    let rules = |target: &Target| config::Route { name: None, host: None, upstream: None, ..(*target.rules).clone() };
    Arc::ptr_eq(&one.rules, &other.rules) || rules(one) == rules(other)
}
