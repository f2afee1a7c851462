//! `when`: a route's further conditions.

use super::methods;
use crate::config::{self, When};
use crate::http::Request;
use crate::http::fields::{cookie_pairs, is_twin};
use crate::router::Conditions;

/// The first condition that a request does not meet, as its kind and name.
pub fn unmet<'a>(spec: &'a config::Route, request: &Request<'_>) -> Option<(&'static str, &'a str)> {
    let when = spec.when.as_ref()?;
    if !when.method.is_empty() && !methods::includes(&when.method, request.method) {
        return Some(("method", ""));
    }
    for (name, value) in &when.header {
        let lines = if when.any_case { 1 } else { usize::MAX };
        if !request.values(name.as_str()).take(lines).any(|sent| sent == value.as_bytes()) {
            return Some(("header", name.as_str()));
        }
    }
    for (name, value) in &when.cookie {
        let sent = if when.any_case { request.cookie_in_any_case(name) } else { request.cookie(name) };
        if sent != Some(value.as_bytes()) {
            return Some(("cookie", name));
        }
    }
    for (name, value) in &when.query {
        let is_met = if when.any_case {
            request.raw_parameter(name) == Some(value)
        } else {
            request.parameters(name).any(|sent| sent == **value)
        };
        if !is_met {
            return Some(("query", name));
        }
    }
    None
}

/// For guards, which must hold however a backend reads the request.
pub fn judge(spec: &config::Route, request: &Request<'_>) -> Conditions {
    match &spec.when {
        _ if unmet(spec, request).is_none() => Conditions::Met,
        Some(when) if is_met_loosely(when, request) => Conditions::MetLoosely,
        _ => Conditions::Unmet,
    }
}

/// Python's frameworks put a method in capitals, and ASP.NET ignores the case of names. Backends differ in which of
/// several values they take, and in whether a cookie's quotes and escapes are part of it.
fn is_met_loosely(when: &When, request: &Request<'_>) -> bool {
    let has_header = |name: &str, value: &str| {
        request.headers.iter().any(|sent| is_twin(sent.name, name) && sent.value == value.as_bytes())
    };
    let has_cookie = |name: &str, value: &str| {
        request.values("cookie").flat_map(cookie_pairs).any(|pair| {
            let pair = percent_encoding::percent_decode(pair).decode_utf8_lossy();
            let Some((sent_name, sent)) = pair.split_once('=') else { return false };
            is_twin(sent_name.trim(), name) && sent.trim().trim_matches('"') == value
        })
    };
    let has_parameter = |name: &str, value: &str| {
        let mut pairs = url::form_urlencoded::parse(request.path_and_query().1.unwrap_or_default().as_bytes());
        pairs.any(|(sent_name, sent)| is_twin(&sent_name, name) && sent == value)
    };
    (when.method.is_empty() || methods::includes(&when.method, &request.method.to_ascii_uppercase()))
        && when.header.iter().all(|(name, value)| has_header(name.as_str(), value))
        && when.cookie.iter().all(|(name, value)| has_cookie(name, value))
        && when.query.iter().all(|(name, value)| has_parameter(name, value))
}
