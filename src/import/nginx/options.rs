//! A route's limits and timeouts.

use super::notes::Notes;
use super::scope::Scope;
use super::syntax::{Directive, lists};
use super::words;
use crate::config::nginx_bytes;
use crate::import::yaml::{Fields, Yaml, bare, field, section, text};

/// `max_body`, for a request that has been through these locations. nginx checks the length in each of them.
pub fn max_body(locations: &[Scope<'_>], notes: &Notes) -> Option<(String, Yaml)> {
    let mut limits = Vec::new();
    for location in locations {
        let directive = location.get("client_max_body_size");
        let word = directive.map_or("1m", |it| it.arg(0));
        if let Some(directive) = directive
            && words::size(word).is_none()
        {
            notes.changes(directive, "berthgate cannot read this value, so the limit is 1 MiB");
            limits.push("1m");
        } else if nginx_bytes(word) != Some(0) {
            limits.push(word);
        }
    }
    limits.dedup();
    if limits.len() > 1 && limits.iter().any(|word| nginx_bytes(word).is_none()) {
        let why = "a rewritten request meets two limits on its body, and only the one in a variable is kept";
        notes.changes(locations[0].block, why);
    }
    let least = limits.into_iter().min_by_key(|word| nginx_bytes(word))?;
    Some(field("max_body", text(words::size(least)?)))
}

/// The options of a route that forwards, apart from its headers. `module` is `proxy` or `grpc`.
pub fn forwarding(scope: &Scope<'_>, module: &str, notes: &Notes) -> Fields {
    let mut fields = Fields::new();
    if let Some(gzip) = scope.get("gzip")
        && scope.is("gzip", "on")
    {
        notes.differs(gzip, "`compress` offers zstd and brotli as well, for all text");
        fields.push(field("compress", bare(true)));
    }
    fields.extend(timeouts(scope, module, notes));
    // Over HTTP/1.0, nginx cannot stream a chunked body, so the backend has always had a length.
    let streams = scope.is("proxy_request_buffering", "off") && scope.is("proxy_http_version", "1.1");
    if module == "proxy"
        && !streams
        && let Some(off) = scope.get("proxy_request_buffering").filter(|it| it.arg(0) == "off")
    {
        notes.changes(
            off,
            "every upload is buffered, where nginx buffered only chunked ones; for none, add `proxy_http_version 1.1`",
        );
    }
    let is_buffered = module == "proxy" && !streams;
    fields.push(field("buffering", Yaml::Map(vec![field("request", bare(is_buffered))])));
    fields
}

fn timeouts(scope: &Scope<'_>, module: &str, notes: &Notes) -> Option<(String, Yaml)> {
    let time = |kind: &str| {
        let directive = scope.get(&format!("{module}_{kind}_timeout"))?;
        let time = words::time(directive.arg(0));
        if time.is_none() {
            notes.changes(directive, "left out; berthgate cannot read this value");
        }
        time
    };
    let read = time("read");
    let idle = read.as_deref().unwrap_or("60s");
    for name in ["client_body_timeout", "send_timeout", &format!("{module}_send_timeout")] {
        if let Some(other) = scope.get(name)
            && words::time(other.arg(0)).as_deref() != Some(idle)
        {
            let why = format!("left out; `timeouts.idle` bounds every silence in a body, and it is {idle} here");
            notes.changes(other, &why);
        }
    }
    let times = [("connect", time("connect")), ("response", read.clone()), ("idle", read)];
    section("timeouts", times.into_iter().filter_map(|(key, time)| Some(field(key, text(time?)))).collect())
}

/// A `limit_req` that is carried over.
#[derive(Clone)]
pub struct RateLimit<'a> {
    pub source: &'a Directive,
    pub field: (String, Yaml),
}

pub fn rate_limit<'a>(scope: &Scope<'a>, notes: &Notes) -> Option<RateLimit<'a>> {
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
                notes.differs(limit, "the excess gets 429, and a burst is never delayed");
                // nginx counts the requests beyond the first.
                let burst = field("burst", bare(burst.saturating_add(1)));
                let rule = Yaml::Map(vec![field("per_second", bare((rate * 1e4).round() / 1e4)), burst]);
                carried = Some(RateLimit { source: limit, field: field("rate_limit", rule) });
            }
            _ => notes.changes(limit, "left out; it needs a zone in this file with a fixed rate by client address"),
        }
    }
    carried
}

/// nginx keeps one count for a zone. `limits` holds the `limit_req` of each route that has one.
pub fn report_shared_zones(limits: &[Directive], notes: &Notes) {
    for limit in limits {
        let routes = limits.iter().filter(|other| other.option("zone") == limit.option("zone")).count();
        if routes > 1 {
            notes.changes(limit, &format!("{routes} routes use this zone, and each now counts for itself"));
        }
    }
}
