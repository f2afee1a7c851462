//! From a request's head to a route, and through that route's rules in their order.

use super::conditions::unmet;
use super::exchange::{Exchange, Matched};
use super::stop::{Settled, Stop};
use super::{
    acme_challenge, affinity, callback, compress, cors, guards, healthz, https_redirect, inputs, json_api, login,
    lookalike, maintenance, on_demand, origin, respond, rewrite, signed_cookie, split, target, upgrade,
};
use crate::http::{Cause, Peer, Request};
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
    let resolved = target::read(&mut exchange.request, request, table.config.decode_paths)?;

    let path = table.matching_path(&resolved);
    let route = table.find(&exchange.request.host, &path, |route| unmet(route.spec(), request).is_none());
    healthz::answer(exchange, &table, &path, route)?;
    acme_challenge::answer(exchange, &table.config)?;
    https_redirect::answer(exchange, listener)?;
    if !exchange.shared.is_ready() {
        return Err(Cause::NotReady.into());
    }
    if peer.surplus {
        exchange.matched = route.map(|route| Matched::new(route.clone(), choose_target(route, request, peer)));
        return Err(Cause::Overloaded.into());
    }
    if settled.is_none() {
        callback::check(exchange, &table)?;
    }
    login::answer_own_path(exchange, &table.logins, request, route.and_then(|it| it.spec().login()), &mut settled)?;

    let route = route.ok_or(Cause::NoRoute)?;
    let chosen = choose_target(route, request, peer);
    let target = &route.targets[chosen];
    let captures = inputs::capture(exchange, &table, &target.rules, &path, request, peer);
    exchange.matched = Some(Matched { captures, ..Matched::new(route.clone(), chosen) });
    cors::read(exchange, &target.rules, request);
    json_api::check_body(exchange, route, request)?;
    signed_cookie::check(exchange, route, request, peer)?;
    let lookalikes = lookalike::find(&table, route, &exchange.request.host, &resolved, request)?;
    guards::check(exchange, &table.logins, target, &lookalikes, request, settled)?;
    maintenance::check(exchange, &target.rules)?;
    respond::answer(exchange, &target.rules)?;
    prepare_forwarding(exchange, target, request)
}

fn prepare_forwarding(exchange: &mut Exchange, target: &Target, request: &Request<'_>) -> Result<(), Stop> {
    let rules = &*target.rules;
    // A route with a target for each listener may have no upstream for this one.
    let pool = target.pool.as_ref().ok_or(Cause::NoRoute)?;
    exchange.forwarding.rewritten = rewrite::target(exchange, rules)?;
    on_demand::count(exchange, pool, request)?;
    exchange.forwarding.upgrade = upgrade::allowed(rules, request);
    exchange.forwarding.encoding = compress::accepted(rules, request);
    affinity::read(exchange, pool, request);
    Ok(())
}

/// Gives the target's position.
fn choose_target(route: &Route, request: &Request<'_>, peer: &Peer) -> usize {
    match &route.attributes.choice {
        TargetChoice::PerListener(targets) => targets[peer.listener],
        _ => split::choose(route, request),
    }
}
