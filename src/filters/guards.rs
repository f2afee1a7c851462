//! All that refuses or limits a request, for its own route and for that route's lookalikes.

use std::sync::Arc;

use super::exchange::{Exchange, Matched};
use super::stop::{Settled, Stop};
use super::{access, cors, json_api, login, max_body, methods, rate_limit, respond};
use crate::auth::Logins;
use crate::config;
use crate::http::Request;
use crate::router::{Route, Target};

pub fn check(
    exchange: &mut Exchange,
    logins: &Logins,
    own: &Target,
    lookalikes: &[Arc<Route>],
    request: &Request<'_>,
    settled: Option<Settled>,
) -> Result<(), Stop> {
    let others = || lookalikes.iter().flat_map(|route| &route.targets);
    let all_rules = || [own].into_iter().chain(others()).map(|target| &*target.rules);

    for rules in all_rules() {
        access::check(rules, exchange.request.client)?;
    }
    cors::answer_preflight(exchange, &own.rules, request)?;
    methods::check(&own.rules, request.method)?;
    if let Some(rules) = hand_over(exchange, lookalikes, |rules| methods::check(rules, request.method).is_err()) {
        methods::check(rules, request.method)?;
    }
    // A request that is decided again has been counted already.
    if settled.is_none() {
        rate_limit::check(exchange, own)?;
        // One that its own route refuses reaches no backend, so it takes nothing from the allowance of another.
        if !own.rules.refuses_all() {
            for route in lookalikes {
                rate_limit::check(exchange, &route.targets[0])?;
            }
        }
    }
    // A redirect takes no body, so its limit protects nothing that another spelling could reach.
    let limiting = [own].into_iter().chain(others().filter(|target| target.rules.redirect.is_none()));
    exchange.forwarding.max_body = limiting.filter_map(|target| target.rules.max_body).map(|size| size.0).min();
    max_body::check_announced(exchange, request.body)?;
    let names = all_rules().filter_map(config::Route::login);
    login::check(exchange, logins, names, request, settled).map_err(|stop| json_api::reword(exchange, stop))?;
    if !own.rules.refuses_all()
        && let Some(rules) = hand_over(exchange, lookalikes, config::Route::refuses_all)
    {
        respond::answer(exchange, rules)?;
    }
    Ok(())
}

/// Gives the request to the first lookalike that `refuses` it, so that the answer and the log line are that route's.
fn hand_over<'a>(
    exchange: &mut Exchange,
    lookalikes: &'a [Arc<Route>],
    refuses: impl Fn(&config::Route) -> bool,
) -> Option<&'a config::Route> {
    for route in lookalikes {
        if let Some(at) = route.targets.iter().position(|target| refuses(&target.rules)) {
            exchange.matched = Some(Matched::new(route.clone(), at));
            return Some(&route.targets[at].rules);
        }
    }
    None
}
