//! The headers that `cors` puts on every response of its route.

use super::exchange::Exchange;
use crate::config::{self, HeaderName};

pub fn add(exchange: &Exchange, mut emit: impl FnMut(&str, &[u8])) {
    let Some(cors) = exchange.rules().and_then(|rules| rules.cors.as_ref()) else { return };
    if cors.is_open_to_all() {
        emit("Access-Control-Allow-Origin", b"*");
    } else {
        // Also where the origin is missing or refused, or a cache would give that response to an allowed one.
        emit("Vary", b"Origin");
        // The request may have been handed over to another route since its origin was read.
        let Some(origin) = exchange.forwarding.allowed_origin.as_deref().filter(|it| cors.allows(it)) else { return };
        emit("Access-Control-Allow-Origin", origin.as_bytes());
    }
    if cors.credentials {
        emit("Access-Control-Allow-Credentials", b"true");
    }
    if !cors.expose.is_empty() {
        let names: Vec<_> = cors.expose.iter().map(HeaderName::as_str).collect();
        emit("Access-Control-Expose-Headers", names.join(", ").as_bytes());
    }
}

/// A browser refuses a response with two `Access-Control-Allow-Origin`, so the backend's own go.
pub fn displaces(rules: &config::Route, name: &str) -> bool {
    const PREFIX: &str = "access-control-";
    rules.cors.is_some() && name.get(..PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(PREFIX))
}
