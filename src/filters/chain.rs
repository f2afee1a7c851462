//! From a request's head to a route, and through that route's rules in their order.

use std::sync::Arc;

use super::conditions::unmet;
use super::exchange::{Exchange, Matched};
use super::stop::{Settled, Stop};
use super::{
    access, acme_challenge, affinity, compress, healthz, https_redirect, json_api, login, lookalike, max_body, methods,
    on_demand, origin, rate_limit, respond, rewrite, signed_cookie, split, target, upgrade,
};
use crate::config;
use crate::http::{Cause, Peer, Request, path};
use crate::router::{Route, Target, TargetChoice};

/// `Ok` means that the request is to be forwarded. `settled` is the result of an earlier [`Stop::Later`] about it.
pub fn decide(
    exchange: &mut Exchange,
    request: &Request<'_>,
    peer: &Peer,
    mut settled: Option<Settled>,
) -> Result<(), Stop> {
    let table = exchange.shared.table.load();
    let listener = &table.config.listeners[peer.listener];
    exchange.forwarding.express = table.config.express;
    exchange.forwarding.hides_cookies = table.hides_cookies;
    origin::read(&mut exchange.request, request, peer, listener);
    let resolved = target::read(&mut exchange.request, request)?;

    let path = path::matched(&resolved);
    let route = table.find(&exchange.request.host, &path, |route| unmet(route.spec(), request).is_none());
    healthz::answer(exchange, &table, &path, route)?;
    acme_challenge::answer(exchange, &table.config)?;
    https_redirect::answer(exchange, listener)?;
    if !exchange.shared.is_ready() {
        return Err(Cause::NotReady.into());
    }
    if peer.surplus {
        exchange.matched = route.map(|route| choose_target(route, &path, request, peer));
        return Err(Cause::Overloaded.into());
    }
    login::answer_own_path(exchange, request, route.and_then(|it| it.spec().login()), &mut settled)?;

    let route = route.ok_or(Cause::NoRoute)?;
    let matched = exchange.matched.insert(choose_target(route, &path, request, peer));
    let target = &route.targets[matched.target];
    json_api::check_body(exchange, route, request)?;
    signed_cookie::check(exchange, route, request, peer)?;
    let lookalike = lookalike::find(&table, route, &exchange.request.host, &path, request);
    apply_rules(exchange, target, lookalike, request, settled)
}

/// The access rules and the login of a `lookalike` route apply as well.
fn apply_rules(
    exchange: &mut Exchange,
    target: &Target,
    lookalike: Option<&config::Route>,
    request: &Request<'_>,
    settled: Option<Settled>,
) -> Result<(), Stop> {
    let rules = &*target.rules;
    access::check(rules, exchange.request.client)?;
    if let Some(other) = lookalike {
        access::check(other, exchange.request.client)?;
    }
    methods::check(rules, request.method)?;
    // A request that is decided again has been counted already.
    if settled.is_none() {
        rate_limit::check(exchange, target)?;
    }
    max_body::check_announced(rules, request.body)?;
    login::check(exchange, rules, lookalike, request, settled).map_err(|stop| json_api::reword(exchange, stop))?;
    respond::answer(exchange, rules)?;

    // A route with a target for each listener may have no upstream for this one.
    let pool = target.pool.as_ref().ok_or(Cause::NoRoute)?;
    exchange.forwarding.rewritten = rewrite::target(exchange, rules)?;
    on_demand::count(exchange, pool, request)?;
    exchange.forwarding.upgrade = upgrade::allowed(rules, request);
    exchange.forwarding.encoding = compress::accepted(rules, request);
    affinity::read(exchange, pool, request);
    Ok(())
}

fn choose_target(route: &Arc<Route>, path: &str, request: &Request<'_>, peer: &Peer) -> Matched {
    let target = match &route.attributes.choice {
        TargetChoice::PerListener(targets) => targets[peer.listener],
        _ => split::choose(route, request),
    };
    Matched { route: route.clone(), target, groups: regex_groups(route.spec(), path), newer_pool: None }
}

fn regex_groups(spec: &config::Route, path: &str) -> Vec<String> {
    let Some(found) = spec.path_regex.as_ref().and_then(|pattern| pattern.0.captures(path.as_bytes())) else {
        return Vec::new();
    };
    let groups = found.iter().take(10).map(|group| group.map_or(&[][..], |it| it.as_bytes()));
    groups.map(|bytes| String::from_utf8_lossy(bytes).into_owned()).collect()
}
