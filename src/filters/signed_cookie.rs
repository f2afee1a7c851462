//! Routes that let in only those who hold the signed cookie.

use super::exchange::Exchange;
use super::reply::Reply;
use super::stop::Stop;
use crate::auth::signed_cookie::{NAME, is_valid};
use crate::config::Secret;
use crate::http::{Cause, Peer, Request};
use crate::router::Route;

pub fn check(exchange: &Exchange, route: &Route, request: &Request<'_>, peer: &Peer) -> Result<(), Stop> {
    let Some(required) = &route.attributes.signed_cookie else { return Ok(()) };
    // A browser sends no cookie with a CORS preflight.
    if !required.listeners.contains(&peer.listener) || request.method == "OPTIONS" {
        return Ok(());
    }
    if let Some(secret) = required.secret.as_ref().and_then(Secret::reveal)
        && exchange
            .auth_request(request)
            .cookies()
            .any(|(name, value)| name == NAME.as_bytes() && is_valid(secret, value))
    {
        return Ok(());
    }
    let reply = Reply::error(exchange, Cause::Denied("the page's cookie is missing"));
    Err(reply.with_body("text/plain; charset=utf-8", "Forbidden\n").into())
}
