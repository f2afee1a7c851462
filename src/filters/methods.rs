//! `methods` and `deny_methods`.

use crate::config::{self, Method};
use crate::http::Cause;

pub fn check(rules: &config::Route, method: &str) -> Result<(), Cause> {
    let is_allowed = rules.methods.as_ref().is_none_or(|methods| includes(methods, method));
    // Some backends put a method in capitals before they look at it.
    let is_denied = !rules.deny_methods.is_empty() && includes(&rules.deny_methods, &method.to_ascii_uppercase());
    if is_allowed && !is_denied { Ok(()) } else { Err(Cause::MethodNotAllowed) }
}

/// As in nginx, GET includes HEAD.
pub fn includes(methods: &[Method], method: &str) -> bool {
    methods.iter().any(|listed| listed.0 == method || (listed.0 == http::Method::GET && method == "HEAD"))
}

/// The value of `Allow` in a 405.
pub fn allowed(rules: Option<&config::Route>) -> String {
    let mut allowed = match rules.and_then(|rules| rules.methods.as_ref()) {
        Some(methods) => methods.iter().map(|method| method.0.as_str()).collect(),
        None => vec!["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"],
    };
    allowed.retain(|method| rules.is_none_or(|rules| check(rules, method).is_ok()));
    allowed.join(", ")
}
