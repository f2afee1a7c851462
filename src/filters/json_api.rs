//! Routes that serve a JSON API: what a POST must send, and refusals in JSON. The words are those of mirage-ecs.

use super::exchange::Exchange;
use super::reply::Reply;
use super::stop::Stop;
use crate::http::{Cause, Request};
use crate::router::Route;

pub fn check_body(exchange: &Exchange, route: &Route, request: &Request<'_>) -> Result<(), Stop> {
    if route.attributes.requires_json && request.method == "POST" && !is_json(request) {
        let reply = Reply::error(exchange, Cause::Malformed("the body is not JSON"));
        return Err(reply.with_body("application/json", "{\"message\":\"Bad Request\"}\n").into());
    }
    Ok(())
}

/// Gives a login's 401 a JSON body, on a route that asks for that.
pub fn reword(exchange: &Exchange, stop: Stop) -> Stop {
    let wants_json = exchange.route().is_some_and(|route| route.attributes.json_errors);
    match stop {
        Stop::Reply(reply) if wants_json && reply.status == 401 => {
            reply.with_body("application/json", "{\"message\":\"Unauthorized\"}\n").into()
        }
        stop => stop,
    }
}

fn is_json(request: &Request<'_>) -> bool {
    let kind = request.header("content-type").unwrap_or_default().split(|byte| *byte == b';').next();
    kind.is_some_and(|kind| kind.trim_ascii().eq_ignore_ascii_case(b"application/json"))
}
