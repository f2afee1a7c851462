//! `max_body`.

use super::exchange::Exchange;
use crate::http::{Body, Cause};

pub(super) fn check_announced(exchange: &Exchange, body: Body) -> Result<(), Cause> {
    match body {
        Body::Length(length) => check(exchange, length),
        Body::None | Body::Streamed => Ok(()),
    }
}

/// For a body of which `length` bytes have come so far.
pub fn check(exchange: &Exchange, length: u64) -> Result<(), Cause> {
    if exchange.forwarding.max_body.is_some_and(|limit| length > limit) { Err(Cause::BodyTooLarge) } else { Ok(()) }
}
