//! `allow` and `deny`.

use std::net::IpAddr;

use crate::config::{self, Cidr};
use crate::http::Cause;

pub fn check(rules: &config::Route, client: IpAddr) -> Result<(), Cause> {
    let is_denied = rules.deny.as_ref().is_some_and(|networks| Cidr::any_contains(networks, client));
    let is_allowed = rules.allow.as_ref().is_none_or(|networks| Cidr::any_contains(networks, client));
    if is_allowed && !is_denied { Ok(()) } else { Err(Cause::Forbidden) }
}
