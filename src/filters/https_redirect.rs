//! A listener's `redirect_to_https`.

use http::Method;

use super::exchange::Exchange;
use super::reply::Reply;
use super::stop::Stop;
use crate::config::{Listener, Scheme};
use crate::http::Cause;

pub fn answer(exchange: &Exchange, listener: &Listener) -> Result<(), Stop> {
    if !listener.redirect_to_https || exchange.request.scheme == Scheme::Https {
        return Ok(());
    }
    if exchange.request.host.is_empty() {
        return Err(Cause::Malformed("the Host header is missing").into());
    }
    // Clients turn a POST into a GET at a 301, but not at a 308.
    let status = if matches!(*exchange.method(), Method::GET | Method::HEAD) { 301 } else { 308 };
    let location = format!("https://{}{}", exchange.request.host, exchange.forward_target().concat());
    Err(Reply::new(exchange, status, String::new()).with("location", location).into())
}
