//! `when`: a route's further conditions.

use super::{cors, methods};
use crate::config;
use crate::http::Request;
use crate::http::fields::{cookie_pairs, is_twin};
use crate::router::Conditions;

/// The first condition that a request does not meet, as its kind and name.
pub fn unmet<'a>(spec: &'a config::Route, request: &Request<'_>) -> Option<(&'static str, &'a str)> {
    let when = spec.when.as_ref()?;
    // A preflight also belongs to the route that would take the request which it announces.
    let is_listed = |method: &str| methods::includes(&when.method, method);
    if !when.method.is_empty()
        && !is_listed(request.method)
        && !cors::preflight_method(spec, request).is_some_and(is_listed)
    {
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
    let Some(when) = &spec.when else { return Conditions::Met };
    let cookies = when.cookie.iter().map(|(name, value)| (cookie_readings(request, name), value));
    let parameters = when.query.iter().map(|(name, value)| (parameter_readings(request, name), value));
    let mut values = cookies.chain(parameters);
    if unmet(spec, request).is_none() {
        // Backends differ in which of several values they take.
        let is_certain = values.all(|(sent, _)| sent.iter().all(|value| *value == sent[0]));
        return if is_certain { Conditions::Met } else { Conditions::Doubtful };
    }
    let has_header = |name: &str, value: &str| {
        request.headers.iter().any(|sent| is_twin(sent.name, name) && sent.value == value.as_bytes())
    };
    // Python's frameworks put a method in capitals.
    let may_be_met = (when.method.is_empty() || methods::includes(&when.method, &request.method.to_ascii_uppercase()))
        && when.header.iter().all(|(name, value)| has_header(name.as_str(), value))
        && values.all(|(sent, wanted)| sent.contains(wanted));
    if may_be_met { Conditions::Doubtful } else { Conditions::Unmet }
}

/// ASP.NET ignores the case of a name, and PHP its punctuation and any spaces before it.
fn parameter_readings(request: &Request<'_>, name: &str) -> Vec<String> {
    let pairs = url::form_urlencoded::parse(request.path_and_query().1.unwrap_or_default().as_bytes());
    pairs.filter(|(sent, _)| is_twin(sent.trim_start(), name)).map(|(_, value)| value.into_owned()).collect()
}

/// Python also begins a cookie after a space.
fn cookie_readings(request: &Request<'_>, name: &str) -> Vec<String> {
    let mut readings = Vec::new();
    for pair in request.values("cookie").flat_map(cookie_pairs) {
        for part in [pair].into_iter().chain(pair.split(|byte| *byte == b' ').skip(1)) {
            let part = percent_encoding::percent_decode(part).decode_utf8_lossy();
            if let Some((sent, value)) = part.split_once('=')
                && is_twin(sent.trim(), name)
            {
                readings.push(unquoted(value.trim()));
            }
        }
    }
    readings
}

/// Between quotes, Python reads `\162` and `\r` as `r`.
fn unquoted(value: &str) -> String {
    let Some(inner) = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else { return value.to_owned() };
    let mut pieces = inner.split('\\');
    let mut out = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let octal = piece.get(..3).and_then(|digits| u8::from_str_radix(digits, 8).ok());
        out.extend(octal.map(char::from));
        out.push_str(&piece[if octal.is_some() { 3 } else { 0 }..]);
    }
    out
}
