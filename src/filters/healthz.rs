//! `/healthz` on the traffic ports, which the NLB asks for.

use std::net::IpAddr;
use std::sync::Arc;

use super::exchange::Exchange;
use super::reply::Reply;
use super::stop::Stop;
use crate::http::Cause;
use crate::router::{Route, Table};

/// `route` is the one that would take the request otherwise.
pub fn answer(exchange: &mut Exchange, table: &Table, path: &str, route: Option<&Arc<Route>>) -> Result<(), Stop> {
    let is_check = match path {
        "/healthz" => route.is_none() || is_address(&exchange.request.host),
        "/" => table.root_is_health_check && is_address(&exchange.request.host),
        _ => false,
    };
    if !is_check {
        return Ok(());
    }
    exchange.record.quiet = true;
    if !exchange.shared.is_ready() {
        return Err(Cause::NotReady.into());
    }
    Err(Reply::new(exchange, 200, "ok\n".to_owned()).into())
}

fn is_address(host: &str) -> bool {
    host.is_empty() || host.starts_with('[') || host.parse::<IpAddr>().is_ok()
}
