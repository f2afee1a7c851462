//! A route's headers, limits and timeouts.

use super::notes::Notes;
use super::scope::Scope;
use super::script::State;
use super::syntax::{Directive, lists};
use super::words;
use crate::config::FRAMING;
use crate::import::yaml::{Fields, Yaml, bare, field, list, text};

/// Request headers, and the values for which berthgate needs no rule.
const BUILT_IN: [(&str, &str); 7] = [
    ("upgrade", "*"),
    ("connection", "*"),
    ("x-forwarded-for", "$proxy_add_x_forwarded_for"),
    ("x-forwarded-proto", "$scheme"),
    ("x-forwarded-host", "$host $http_host $host:$server_port"),
    ("x-forwarded-port", "$server_port"),
    ("x-request-id", "$request_id"),
];

/// The options of a route that forwards. `module` is `proxy` or `grpc`.
pub fn forwarding(state: &State<'_>, module: &str, notes: &Notes) -> Fields {
    let scope = &state.scope;
    let converted = |name: &str, convert: fn(&str) -> Option<String>| {
        let directive = scope.get(name)?;
        let value = convert(directive.arg(0));
        if value.is_none() {
            notes.changes(directive, "left out; berthgate cannot read this value");
        }
        value
    };
    let mut fields = Fields::new();
    let max_body = converted("client_max_body_size", words::size).unwrap_or_else(|| "1MiB".to_owned());
    let is_unlimited = max_body.trim_end_matches(char::is_alphabetic) == "0";
    fields.extend((!is_unlimited).then(|| field("max_body", text(max_body))));
    fields.extend(rate_limit(scope, notes).map(|limit| field("rate_limit", limit)));
    fields.extend(scope.is("gzip", "on").then(|| field("compress", bare(true))));
    let timeouts =
        [("connect", "connect"), ("response", "read"), ("idle", "read")].into_iter().filter_map(|(key, of)| {
            converted(&format!("{module}_{of}_timeout"), words::time).map(|time| field(key, text(time)))
        });
    fields.extend(section("timeouts", timeouts.collect()));
    fields.extend(request_headers(state, module, notes));
    let hidden = scope.nearest(&["proxy_hide_header"]).into_iter().map(|hide| hide.arg(0));
    fields.extend(response_headers(state, Fields::new(), hidden.collect(), notes));
    fields
}

fn section(key: &str, fields: Fields) -> Option<(String, Yaml)> {
    (!fields.is_empty()).then(|| field(key, Yaml::Map(fields)))
}

fn header_rules(key: &str, set: Fields, remove: Vec<&str>) -> Option<(String, Yaml)> {
    let remove = (!remove.is_empty()).then(|| field("remove", list(remove)));
    section(key, section("set", set).into_iter().chain(remove).collect())
}

/// A header that is given twice becomes one with both values.
fn add(set: &mut Fields, directive: &Directive, value: String, notes: &Notes) {
    match set.iter_mut().find(|(name, _)| name.eq_ignore_ascii_case(directive.arg(0))) {
        Some((name, _)) if name.eq_ignore_ascii_case("set-cookie") => {
            notes.changes(directive, "left out; a route sets one cookie at most");
        }
        Some((_, Yaml::Text(earlier))) => *earlier += &format!(", {value}"),
        _ => set.push(field(directive.arg(0), text(value))),
    }
}

fn request_headers(state: &State<'_>, module: &str, notes: &Notes) -> Option<(String, Yaml)> {
    let mut set = Fields::new();
    let mut remove = Vec::new();
    for header in state.scope.nearest(&[&format!("{module}_set_header")]) {
        let name = header.arg(0).to_ascii_lowercase();
        let value = header.arg(1);
        if value == format!("$http_{}", name.replace('-', "_")) {
            if lists("x-forwarded-* forwarded x-amzn-oidc-*", &name) && state.scope.get("set_real_ip_from").is_none() {
                notes.changes(header, "passed on only from `trusted_proxies`; list the load balancer's network there");
            }
        } else if name == "host" || BUILT_IN.iter().any(|(known, values)| *known == name && lists(values, value)) {
            // The upstream carries `Host`.
        } else if FRAMING.contains(&&*name) {
            notes.changes(header, "left out; berthgate manages this header itself");
        } else {
            match state.variables.fill(value) {
                Ok(value) if value.is_empty() => remove.push(header.arg(0)),
                Ok(value) => add(&mut set, header, value, notes),
                // nginx overwrote the client's, so the backend may trust it.
                Err(why) => {
                    notes.changes(header, &format!("{} is removed instead; {why}", header.arg(0)));
                    remove.push(header.arg(0));
                }
            }
        }
    }
    header_rules("request_headers", set, remove)
}

/// `fallback` holds headers to set unless `add_header` does.
pub fn response_headers(state: &State<'_>, fallback: Fields, hide: Vec<&str>, notes: &Notes) -> Option<(String, Yaml)> {
    let mut set = Fields::new();
    for header in state.scope.nearest(&["add_header"]) {
        match state.variables.fill(header.arg(1)) {
            _ if FRAMING.contains(&&*header.arg(0).to_ascii_lowercase()) => {
                notes.harmless(header, "left out; berthgate manages this header itself");
            }
            Ok(value) if value.is_empty() => {}
            Ok(value) => {
                if header.arg(0).eq_ignore_ascii_case("set-cookie") {
                    notes.changes(header, "it replaces the backend's cookies, where nginx added to them");
                }
                add(&mut set, header, value, notes);
            }
            Err(why) => notes.changes(header, &format!("left out; {why}")),
        }
    }
    for (name, value) in fallback {
        if !set.iter().any(|(other, _)| other.eq_ignore_ascii_case(&name)) {
            set.push((name, value));
        }
    }
    header_rules("response_headers", set, hide)
}

fn rate_limit(scope: &Scope<'_>, notes: &Notes) -> Option<Yaml> {
    let mut carried = None;
    for limit in scope.nearest(&["limit_req"]) {
        let is_named =
            |zone: &&Directive| zone.option("zone").and_then(|it| it.split(':').next()) == limit.option("zone");
        let zone = scope.nearest(&["limit_req_zone"]).into_iter().find(is_named);
        let by_client = zone.filter(|zone| lists("$binary_remote_addr $remote_addr", zone.arg(0)));
        let rate = by_client.and_then(|zone| {
            let (count, unit) = zone.option("rate")?.split_once("r/")?;
            Some(f64::from(count.parse::<u32>().ok()?) / if unit == "m" { 60.0 } else { 1.0 })
        });
        match (rate, limit.option("burst").unwrap_or("0").parse::<u32>()) {
            _ if carried.is_some() => notes.changes(limit, "left out; a route has one `rate_limit`"),
            (Some(rate), Ok(burst)) => {
                notes.harmless(limit, "the excess gets 429, and a burst is never delayed");
                // nginx counts the requests beyond the first.
                let burst = field("burst", bare(burst.saturating_add(1)));
                carried = Some(Yaml::Map(vec![field("per_second", bare((rate * 1e4).round() / 1e4)), burst]));
            }
            _ => notes.changes(limit, "left out; it needs a zone in this file with a fixed rate by client address"),
        }
    }
    carried
}
