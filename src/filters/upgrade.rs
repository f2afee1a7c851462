//! `upgrades`: the protocols to which a connection may switch. WebSocket always may.

use super::exchange::Exchange;
use crate::config;
use crate::http::fields::{has_token, items};
use crate::http::{Cause, Request, Response};

/// The protocol that the backend is offered. A request for any other goes on as a plain one.
pub(super) fn allowed(rules: &config::Route, request: &Request<'_>) -> Option<String> {
    if !request.upgrade {
        return None;
    }
    if request.asks_for_websocket() {
        return Some("websocket".to_owned());
    }
    let is_listed = |offered: &&[u8]| rules.upgrades.iter().any(|protocol| protocol.matches(offered));
    let offered = request.values("upgrade").flat_map(items).find(is_listed)?;
    Some(String::from_utf8_lossy(offered).into_owned())
}

/// The protocol to which a 101 switches. It must be the one that the backend was offered.
pub fn accepted<'a>(exchange: &'a Exchange, response: &Response<'_>) -> Result<&'a str, Cause> {
    let offered = exchange.forwarding.upgrade.as_deref().ok_or(Cause::BadResponse)?;
    if response.values("upgrade").all(|named| has_token(named, offered)) {
        Ok(offered)
    } else {
        Err(Cause::BadResponse)
    }
}
