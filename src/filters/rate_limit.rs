//! `rate_limit`.

use super::exchange::Exchange;
use super::reply::Reply;
use super::stop::Stop;
use crate::http::Cause;
use crate::router::Target;

pub fn check(exchange: &Exchange, target: &Target) -> Result<(), Stop> {
    let Some(limiter) = &target.limiter else { return Ok(()) };
    let admitted = limiter.admit(exchange.request.client, exchange.started);
    admitted.map_err(|wait| Reply::error(exchange, Cause::RateLimited).retry_after(wait).into())
}
