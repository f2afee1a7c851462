//! `methods`.

use crate::config::{self, Method};
use crate::http::Cause;

pub fn check(rules: &config::Route, method: &str) -> Result<(), Cause> {
    match &rules.methods {
        Some(methods) if !includes(methods, method) => Err(Cause::MethodNotAllowed),
        _ => Ok(()),
    }
}

/// As in nginx, GET includes HEAD.
pub fn includes(methods: &[Method], method: &str) -> bool {
    methods.iter().any(|listed| listed.0 == method || (listed.0 == http::Method::GET && method == "HEAD"))
}

/// The value of `Allow` in a 405.
pub fn allowed(rules: Option<&config::Route>) -> String {
    match rules.and_then(|rules| rules.methods.as_ref()) {
        Some(methods) => methods.iter().map(|method| method.0.as_str()).collect::<Vec<_>>().join(", "),
        None => "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS".to_owned(),
    }
}
