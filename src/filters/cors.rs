//! `cors`: answers preflights, and tells browsers who may read a response.
//!
//! It is no guard. A request from another origin is served as any other, and the browser keeps the answer from its script.

use std::time::Duration;

use super::exchange::Exchange;
use super::methods;
use super::reply::Reply;
use super::stop::Stop;
use crate::config::{self, Cors, HeaderName};
use crate::http::fields::items;
use crate::http::{Cause, Request};

const MAX_AGE: Duration = Duration::from_secs(600);

/// Keeps the request's origin, if the route allows it.
pub fn read(exchange: &mut Exchange, rules: &config::Route, request: &Request<'_>) {
    let Some(cors) = &rules.cors else { return };
    let origin = request.header("origin").and_then(|value| str::from_utf8(value).ok());
    exchange.forwarding.allowed_origin = origin.filter(|origin| cors.allows(origin)).map(Box::from);
}

/// The method that a preflight asks about.
pub fn preflight_method<'a>(rules: &config::Route, request: &Request<'a>) -> Option<&'a str> {
    if rules.cors.is_none() || request.method != "OPTIONS" || request.header("origin").is_none() {
        return None;
    }
    str::from_utf8(request.header("access-control-request-method")?).ok()
}

/// A preflight carries no cookie or password, so this comes before the login.
pub fn answer_preflight(exchange: &Exchange, rules: &config::Route, request: &Request<'_>) -> Result<(), Stop> {
    let (Some(cors), Some(method)) = (&rules.cors, preflight_method(rules, request)) else { return Ok(()) };
    if exchange.forwarding.allowed_origin.is_none() {
        return Err(Cause::Denied("this origin may not call this route").into());
    }
    let is_listed = cors.methods.as_ref().is_none_or(|listed| methods::includes(listed, method));
    if method.parse::<http::Method>().is_err() || !is_listed || methods::check(rules, method).is_err() {
        return Err(Cause::Denied("other origins may not use this method").into());
    }
    let asked = request.values("access-control-request-headers").flat_map(items);
    let mut names = Vec::new();
    for name in asked.filter(|name| !name.is_empty()) {
        match http::HeaderName::from_bytes(name) {
            Ok(name) if may_send(cors, name.as_str()) => names.push(name),
            _ => return Err(Cause::Denied("other origins may not send one of these headers").into()),
        }
    }
    let mut reply = Reply::new(exchange, 204, String::new())
        .with("access-control-allow-methods", method)
        .with("access-control-max-age", cors.max_age.map_or(MAX_AGE, |span| span.0).as_secs())
        .with("vary", "Access-Control-Request-Method, Access-Control-Request-Headers");
    if !names.is_empty() {
        reply = reply.with("access-control-allow-headers", names.join(", "));
    }
    Err(reply.into())
}

fn may_send(cors: &Cors, name: &str) -> bool {
    cors.headers.as_ref().is_none_or(|listed| listed.iter().any(|it: &HeaderName| it.is(name)))
}
