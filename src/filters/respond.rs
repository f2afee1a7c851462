//! `redirect` and `respond`.

use super::exchange::Exchange;
use super::placeholders::{render_body, render_location};
use super::reply::Reply;
use super::stop::Stop;
use crate::config;

pub fn answer(exchange: &Exchange, rules: &config::Route) -> Result<(), Stop> {
    if let Some(redirect) = &rules.redirect {
        let reply = Reply::new(exchange, redirect.status.unwrap_or(302), String::new());
        return Err(reply.with("location", render_location(exchange, &redirect.to)).into());
    }
    let Some(respond) = &rules.respond else { return Ok(()) };
    let status = respond.status.unwrap_or(200);
    let body = match &respond.body {
        Some(body) if !matches!(status, 204 | 205 | 304) => render_body(exchange, body),
        _ => String::new(),
    };
    Err(Reply::new(exchange, status, body).into())
}
