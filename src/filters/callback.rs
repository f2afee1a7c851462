//! The guards of a login's callback. It belongs to no route, yet each call of it can cost a call to the provider.

use super::exchange::Exchange;
use super::stop::Stop;
use super::{access, rate_limit};
use crate::auth::CALLBACK;
use crate::config::{Config, Host, Server};
use crate::http::Cause;
use crate::router::{Route, Table};

/// A client may finish a login only if it could have begun one: on a route with a login that serves this host, or on any
/// such route if this is a `callback_host`. The first of those that admits the client also counts the request.
pub fn check(exchange: &Exchange, table: &Table) -> Result<(), Stop> {
    if exchange.request.path != CALLBACK {
        return Ok(());
    }
    let host = exchange.request.host.as_str();
    let is_central = is_callback_host(&table.config, host);
    let routes = table.routes.iter().filter(|route| is_central || serves(route, host));
    let targets = routes.flat_map(|route| &route.targets);
    let mut starts =
        targets.filter(|it| it.rules.login().is_some_and(|name| uses_oidc(&table.config, name))).peekable();
    if starts.peek().is_none() {
        return Ok(());
    }
    match starts.find(|target| access::check(&target.rules, exchange.request.client).is_ok()) {
        Some(target) => rate_limit::check(exchange, target),
        None => Err(Cause::Forbidden.into()),
    }
}

fn serves(route: &Route, host: &str) -> bool {
    let fits = |own: &Host| own.as_str() == host || own.suffix().is_some_and(|it| host.ends_with(it));
    route.hosts.is_empty() || (route.hosts.iter().any(fits) && route.takes_host(host))
}

fn is_callback_host(config: &Config, host: &str) -> bool {
    let named = config.auth.values().filter_map(|auth| auth.oidc.as_ref()?.callback_host.as_ref());
    named.filter_map(|named| named.parse::<Server>().ok()).any(|named| named.host.eq_ignore_ascii_case(host))
}

fn uses_oidc(config: &Config, login: &str) -> bool {
    let Some(auth) = config.auth.get(login) else { return false };
    let is_oidc = |member: &String| config.auth.get(member).is_some_and(|member| member.oidc.is_some());
    auth.oidc.is_some() || auth.any.iter().flatten().any(is_oidc)
}
