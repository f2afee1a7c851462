//! `maintenance`.

use std::time::Duration;

use super::exchange::Exchange;
use super::reply::Reply;
use super::stop::Stop;
use crate::config::{self, Cidr};
use crate::http::Cause;

const RETRY_AFTER: Duration = Duration::from_secs(60);

pub fn check(exchange: &Exchange, rules: &config::Route) -> Result<(), Stop> {
    let Some(maintenance) = &rules.maintenance else { return Ok(()) };
    if Cidr::any_contains(&maintenance.except, exchange.request.client) {
        return Ok(());
    }
    let wait = maintenance.retry_after.map_or(RETRY_AFTER, |span| span.0);
    Err(Reply::error(exchange, Cause::Maintenance).retry_after(wait).into())
}
