//! What previews, their API and their page ask of a request, in mirage-ecs's words.

use super::exchange::Exchange;
use super::reply::Reply;
use super::stop::Stop;
use crate::config::{Config, Listener, Secret};
use crate::controllers::previews::cookie;
use crate::http::{Cause, Request};
use crate::router::{Kind, Route};

/// A refusal that comes before the route's login.
pub fn screen(
    exchange: &Exchange,
    route: &Route,
    config: &Config,
    listener: &Listener,
    request: &Request<'_>,
) -> Result<(), Stop> {
    let Some(previews) = &config.previews else { return Ok(()) };
    if matches!(route.kind, Kind::Api) && request.method == "POST" && !previews.compat_v1 && !is_json(request) {
        let reply = Reply::error(exchange, Cause::Malformed("the body is not JSON"));
        return Err(reply.with_body("application/json", "{\"message\":\"Bad Request\"}\n").into());
    }
    // A browser sends no cookie with a CORS preflight.
    if matches!(route.kind, Kind::Preview { .. }) && listener.preview_cookie && request.method != "OPTIONS" {
        let secret = previews.auth.cookie_secret.as_ref().and_then(Secret::reveal);
        let visit = exchange.visit(request);
        let mut sent = visit.cookies().filter(|(name, _)| *name == cookie::NAME.as_bytes());
        if !secret.is_some_and(|secret| sent.any(|(_, value)| cookie::is_valid(secret, value))) {
            let reply = Reply::error(exchange, Cause::Denied("the page's cookie is missing"));
            return Err(reply.with_body("text/plain; charset=utf-8", "Forbidden\n").into());
        }
    }
    Ok(())
}

/// Rewords a login's refusal on the API and the page.
pub fn reword(exchange: &Exchange, stop: Stop) -> Stop {
    let on_console = exchange.route().is_some_and(|route| matches!(route.kind, Kind::Api | Kind::Page));
    match stop {
        Stop::Reply(reply) if on_console && reply.status == 401 => {
            reply.with_body("application/json", "{\"message\":\"Unauthorized\"}\n").into()
        }
        stop => stop,
    }
}

fn is_json(request: &Request<'_>) -> bool {
    let kind = request.header("content-type").unwrap_or_default().split(|byte| *byte == b';').next();
    kind.is_some_and(|kind| kind.trim_ascii().eq_ignore_ascii_case(b"application/json"))
}
