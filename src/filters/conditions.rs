//! `when`: a route's further conditions.

use super::methods;
use crate::config;
use crate::http::Request;

/// The first condition that a request does not meet, as its kind and name.
pub fn unmet<'a>(spec: &'a config::Route, request: &Request<'_>) -> Option<(&'static str, &'a str)> {
    let when = spec.when.as_ref()?;
    if !when.method.is_empty() && !methods::includes(&when.method, request.method) {
        return Some(("method", ""));
    }
    for (name, value) in &when.header {
        if !request.values(name.as_str()).any(|sent| sent == value.as_bytes()) {
            return Some(("header", name.as_str()));
        }
    }
    for (name, value) in &when.cookie {
        if request.cookie(name) != Some(value.as_bytes()) {
            return Some(("cookie", name));
        }
    }
    for (name, value) in &when.query {
        if !request.parameters(name).any(|sent| sent == **value) {
            return Some(("query", name));
        }
    }
    None
}
