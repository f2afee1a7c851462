//! `max_body`.

use crate::config;
use crate::http::{Body, Cause};

pub(super) fn check_announced(rules: &config::Route, body: Body) -> Result<(), Cause> {
    match body {
        Body::Length(length) => check(rules, length),
        Body::None | Body::Streamed => Ok(()),
    }
}

/// For a body of which `length` bytes have come so far.
pub fn check(rules: &config::Route, length: u64) -> Result<(), Cause> {
    if rules.max_body.is_some_and(|limit| length > limit.0) { Err(Cause::BodyTooLarge) } else { Ok(()) }
}
