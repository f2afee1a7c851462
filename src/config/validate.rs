//! The checks that span more than one value.

use std::collections::{HashMap, HashSet};

use super::auth::known_login;
use super::checks::{aws_name, not_zero, timeouts};
use super::fault::{refuse, suggest};
use super::{
    Acme, Config, Discovery, Fault, HeaderName, Input, Piece, Rollout, Route, Server, Span, Template, Upstream,
};

/// Headers that frame a message or belong to one connection. A rule on them would corrupt it.
pub const FRAMING: [&str; 8] =
    ["connection", "content-length", "expect", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade"];

pub fn config(config: &Config) -> Result<(), Fault> {
    if config.threads.is_some_and(|threads| threads.get() > 256) {
        return refuse("threads", "the limit is 256");
    }
    if let Some(at) = config.resolvers.iter().position(|resolver| resolver.ip().is_none()) {
        return refuse(&format!("resolvers.{at}"), "a resolver must be an IP address");
    }
    if config.drain.delay > config.drain.timeout {
        return refuse("drain", "`delay` is longer than `timeout`; both count from SIGTERM, so raise `timeout`");
    }
    listeners(config)?;
    config
        .auth
        .iter()
        .try_for_each(|(name, auth)| auth.check(name, &config.auth).map_err(|fault| fault.under(name).under("auth")))?;
    known_login("auth", config.defaults.plain().0.login(), &config.auth).map_err(|fault| fault.under("defaults"))?;
    if config.acme.is_some() && config.state.is_none() {
        return refuse("acme", "certificates must outlast a restart; set `state`");
    }
    config.acme.iter().try_for_each(Acme::check).map_err(|fault| fault.under("acme"))?;
    for (at, hosts) in config.task_hosts.iter().enumerate() {
        hosts.check(&config.task_hosts[..at]).map_err(|fault| fault.under(format!("task_hosts.{at}")))?;
    }
    if let Some(previews) = &config.previews {
        previews.check(&config.routes, &config.listeners, &config.auth).map_err(|fault| fault.under("previews"))?;
    }
    discovery(&config.discovery).map_err(|fault| fault.under("discovery"))?;
    for (name, spec) in &config.upstreams {
        let checked = label(name).and_then(|()| source(spec)).and_then(|()| upstream_options(spec));
        let scalable = spec.ecs.is_some() || spec.cloud_map.is_some();
        let checked = checked.and_then(|()| match spec.wake {
            Some(wake) if !scalable && Some(wake) != config.defaults.plain().1.wake => {
                refuse("wake", "only an ECS service can sleep; use it with `ecs` or `cloud_map`")
            }
            _ => Ok(()),
        });
        checked.map_err(|mut fault| {
            fault.path.splice(0..0, ["upstreams".to_owned(), name.clone()]);
            fault
        })?;
    }
    let mut names = HashSet::new();
    let mut claims = HashMap::new();
    for (at, spec) in config.routes.iter().enumerate() {
        let key = format!("routes.{at}");
        route(spec).and_then(|()| targets(spec, config)).map_err(|fault| fault.under(&key))?;
        if spec.name.as_ref().is_some_and(|name| !names.insert(name)) {
            return refuse(&format!("{key}.name"), "an earlier route has this name; choose another");
        }
        if let Some(earlier) = spec.claims().find_map(|claim| claims.insert(claim, at).filter(|other| *other != at)) {
            return refuse(
                &key,
                format!(
                    "routes.{earlier} has the same host and path, so this one is never used; join them with `split`, or add `when`"
                ),
            );
        }
    }
    Ok(())
}

fn listeners(config: &Config) -> Result<(), Fault> {
    if config.listeners.is_empty() {
        return refuse("listeners", "the list is empty; add one, or remove the key");
    }
    let mut taken = vec![config.admin.address.0];
    for (at, listener) in config.listeners.iter().enumerate() {
        let address = listener.address.0;
        if listener.tls && config.certificates.is_empty() && config.acme.is_none() {
            return refuse(&format!("listeners.{at}.tls"), "there is no certificate; add `certificates` or `acme`");
        }
        let peers = format!("listeners.{at}.proxy_protocol_peers");
        not_empty(&peers, listener.proxy_protocol_peers.as_deref())?;
        if listener.proxy_protocol_peers.is_some() && !listener.proxy_protocol {
            return refuse(&peers, "this listener reads no PROXY header; set `proxy_protocol: true`");
        }
        if address.port() != 0 && taken.contains(&address) {
            return refuse(
                &format!("listeners.{at}.address"),
                format!("{address} is used twice; give each listener and `admin` its own port"),
            );
        }
        taken.push(address);
    }
    Ok(())
}

fn discovery(discovery: &Discovery) -> Result<(), Fault> {
    if discovery.interval.0.as_millis() < 100 {
        return refuse("interval", "the shortest interval is 100ms");
    }
    for (key, names) in
        [("cloud_map.namespaces", &discovery.cloud_map.namespaces), ("ecs.clusters", &discovery.ecs.clusters)]
    {
        names.iter().try_for_each(|name| aws_name(key, name))?;
    }
    match discovery.events.as_ref().map(|events| (events.topic_arn.as_deref(), events.queue_url.as_deref())) {
        Some((Some(_), Some(_)) | (None, None)) => refuse("events", "give one of `topic_arn` and `queue_url`"),
        Some((Some(arn), _)) if !matches!(arn.split(':').collect::<Vec<_>>()[..], ["arn", _, "sns", _, _, _]) => {
            refuse("events.topic_arn", "this is not a topic; write arn:aws:sns:REGION:ACCOUNT:NAME")
        }
        Some((_, Some(url))) if !url.starts_with("https://") && !url.starts_with("http://") => {
            refuse("events.queue_url", "this is not a queue; write https://sqs.REGION.amazonaws.com/ACCOUNT/NAME")
        }
        _ => Ok(()),
    }
}

/// Names from the file go into logs and metrics, beside those of tagged services, which hold a colon.
fn label(name: &str) -> Result<(), Fault> {
    let tagged = ["ecs:", "cloudmap:", "tasks:", "preview:", "previews:"].iter().any(|prefix| name.starts_with(prefix));
    if name.is_empty() || name.len() > 200 || tagged || name.contains(char::is_control) {
        return Err(Fault::new(
            "a name needs 1 to 200 bytes on one line, and cannot start with `ecs:`, `cloudmap:`, `tasks:`, `preview:` or `previews:`",
        ));
    }
    Ok(())
}

fn source(spec: &Upstream) -> Result<(), Fault> {
    let given =
        [spec.cloud_map.is_some(), spec.ecs.is_some(), spec.dns.is_some(), spec.servers.is_some(), spec.url.is_some()];
    if count(&given) != 1 {
        return Err(Fault::new("give exactly one of `cloud_map`, `ecs`, `dns`, `servers` and `url`"));
    }
    if let Some(service) = &spec.cloud_map {
        [&service.namespace, &service.service].iter().try_for_each(|name| aws_name("cloud_map", name))?;
    }
    if let Some(service) = &spec.ecs {
        [&service.cluster, &service.service].iter().try_for_each(|name| aws_name("ecs", name))?;
    }
    if spec
        .dns
        .as_ref()
        .is_some_and(|name| !name.trim().parse().is_ok_and(|s: Server| s.port.is_none() && s.ip().is_none()))
    {
        return refuse("dns", "this is not a DNS name; put the port in `port`, and an address in `servers`");
    }
    not_empty("servers", spec.servers.as_deref())?;
    match spec.dialled().iter().position(|server| server.port.is_none()) {
        Some(at) if spec.servers.is_some() => {
            refuse(&format!("servers.{at}"), "the port is missing; write host:port, or set `port`")
        }
        _ => Ok(()),
    }
}

pub fn upstream_options(spec: &Upstream) -> Result<(), Fault> {
    if spec.fixed_host().is_some_and(|host| host.parse::<Server>().is_err()) {
        return refuse("host_header", "write `preserve`, `{host}` or a host name");
    }
    let is_port = |port: &str| port == "{port}" || port.parse::<u16>().is_ok();
    if spec.behind_host().is_some_and(|rest| !rest.is_empty() && !rest.strip_prefix(':').is_some_and(is_port)) {
        return refuse("host_header", "only a port can follow `{host}`, as in `{host}:8443` or `{host}:{port}`");
    }
    if spec.tls.server_name.as_deref().is_some_and(|name| rustls::pki_types::ServerName::try_from(name).is_err()) {
        return refuse("tls.server_name", "this is not a host name; leave out the scheme and the port");
    }
    if spec.retries.is_some_and(|retries| retries > 10) {
        return refuse("retries", "the limit is 10");
    }
    if spec.retry_on.iter().any(|statuses| *statuses.0.start() < 500) {
        return refuse("retry_on", "only statuses from 500 to 599 can be retried");
    }
    if spec.queue.length > Some(10_000) {
        return refuse("queue.length", "the limit is 10000");
    }
    if spec.queue.wait > Span::secs(300) {
        return refuse("queue.wait", "the limit is 5m");
    }
    if let Some(settings) = &spec.rollout {
        rollout(settings, spec).map_err(|fault| fault.under("rollout"))?;
    }
    let cookie = spec.sticky.as_ref().and_then(|sticky| sticky.cookie.as_deref());
    if cookie.is_some_and(|name| name.parse::<http::HeaderName>().is_err()) {
        return refuse("sticky.cookie", "this is not a cookie name; use letters, digits, `-` and `_`");
    }
    if spec.wake.is_some_and(|wake| wake.idle < Span::secs(1)) {
        return refuse("wake.idle", "the shortest time is 1s");
    }
    if spec.wake.is_some_and(|wake| wake.wait().as_secs() > 900) {
        return refuse("wake.wait", "the limit is 15m");
    }
    not_zero("wake.wait", spec.wake.and_then(|wake| wake.wait))?;
    let Some(check) = &spec.health_check else { return Ok(()) };
    if !check.path.starts_with('/') || check.path.parse::<http::uri::PathAndQuery>().is_err() {
        return refuse("health_check.path", "a path starts with / and holds no spaces");
    }
    if check.interval.0.as_millis() < 50 {
        return refuse("health_check.interval", "the shortest interval is 50ms");
    }
    not_empty("health_check.status", Some(&check.status))?;
    not_zero("health_check.timeout", Some(check.timeout))
}

fn rollout(settings: &Rollout, upstream: &Upstream) -> Result<(), Fault> {
    if settings.steps.is_empty() && !settings.rollback && settings.test_header.is_none() {
        return Err(Fault::new("give at least one of `steps`, `rollback` and `test_header`"));
    }
    if settings.steps.iter().any(|percent| *percent > 100) || !settings.steps.is_sorted_by(|one, next| one < next) {
        return refuse("steps", "write rising percentages from 0 to 100, like [5, 25, 50]");
    }
    if settings.step_time < Span::secs(1) {
        return refuse("step_time", "the shortest time is 1s");
    }
    if settings.rollback && !upstream.ejects_outliers() {
        return refuse("rollback", "this needs `outliers`, which finds out that a revision is bad");
    }
    Ok(())
}

pub fn route(spec: &Route) -> Result<(), Fault> {
    spec.name.as_deref().map_or(Ok(()), label).map_err(|fault| fault.under("name"))?;
    not_empty("host", spec.host.as_deref())?;
    if count(&[spec.path.is_some(), spec.path_exact.is_some(), spec.path_regex.is_some()]) > 1 {
        return Err(Fault::new("give only one of `path`, `path_exact` and `path_regex`"));
    }
    for (key, path) in [("path", &spec.path), ("path_exact", &spec.path_exact)] {
        let Some(path) = path else { continue };
        if !path.starts_with('/')
            || path.contains([' ', '?', '#', '*'])
            || path.split('/').any(|s| s == "." || s == "..")
        {
            return refuse(
                key,
                "a path starts with / and holds no space, dot segment, ?, # or *; `path: /api` already takes all below it",
            );
        }
    }
    if count(&[spec.upstream.is_some(), spec.split.is_some(), spec.redirect.is_some(), spec.respond.is_some()]) != 1 {
        return Err(Fault::new("give exactly one of `upstream`, `split`, `redirect` and `respond`"));
    }
    if spec.split.as_ref().is_some_and(|shares| shares.iter().all(|share| share.weight == 0)) {
        return refuse("split", "every weight is zero; give one upstream a weight above 0");
    }
    if spec.redirect.as_ref().and_then(|redirect| redirect.status).is_some_and(|s| !matches!(s, 301..=303 | 307 | 308))
    {
        return refuse("redirect.status", "use 301, 302, 303, 307 or 308");
    }
    if spec.respond.as_ref().and_then(|respond| respond.status).is_some_and(|status| !(200..=599).contains(&status)) {
        return refuse("respond.status", "use a status from 200 to 599");
    }
    groups(spec)?;
    route_options(spec)
}

fn groups(spec: &Route) -> Result<(), Fault> {
    let available = spec.path_regex.as_ref().map_or(0, |pattern| pattern.0.captures_len() - 1);
    for (key, template) in spec.templates() {
        if template.highest_group() > available {
            return refuse(key, format!("{{{}}} needs a `path_regex` with that many groups", template.highest_group()));
        }
    }
    Ok(())
}

pub fn route_options(spec: &Route) -> Result<(), Fault> {
    not_empty("methods", spec.methods.as_deref())?;
    if spec.allow.as_ref().is_some_and(Vec::is_empty) {
        return refuse("allow", "the list is empty; name a network, or close the route with `respond: {status: 403}`");
    }
    if spec.strip_prefix && spec.rewrite.is_some() {
        return refuse("rewrite", "`strip_prefix` is set too; `rewrite` already replaces the prefix");
    }
    if spec.strip_prefix && spec.path_regex.is_some() {
        return refuse("strip_prefix", "a `path_regex` has no prefix; use `rewrite` with a group, like /{1}");
    }
    spec.rewrite.as_ref().map_or(Ok(()), rewrite)?;
    let request = &spec.request_headers;
    headers(request.set.keys().chain(&request.remove)).map_err(|fault| fault.under("request_headers"))?;
    headers(spec.response_headers.all_names()).map_err(|fault| fault.under("response_headers"))?;
    for (at, rules) in spec.response_headers.by_status.iter().enumerate() {
        not_empty(&format!("response_headers.by_status.{at}.status"), Some(&rules.status))?;
    }
    if spec.request_headers.displaces("host") {
        return refuse("request_headers", "`Host` is set by the upstream's `host_header`");
    }
    if spec.rate_limit.is_some_and(|limit| !(0.001..=1e9).contains(&limit.per_second)) {
        return refuse("rate_limit.per_second", "use a rate from 0.001 to 1000000000");
    }
    if let Some(cors) = &spec.cors {
        cors.check().map_err(|fault| fault.under("cors"))?;
        if let Some(name) =
            spec.response_headers.all_values().find(|(it, _)| it.as_str().starts_with("access-control-"))
        {
            return refuse("response_headers", format!("`cors` sets `{}`; remove one of the two", name.0.as_str()));
        }
    }
    super::error_pages::check(&spec.error_pages).map_err(|fault| fault.under("error_pages"))?;
    timeouts(spec.timeouts)
}

fn rewrite(template: &Template) -> Result<(), Fault> {
    let rooted = match template.0.first() {
        Some(Piece::Text(text)) => text.starts_with('/'),
        first => matches!(first, Some(Piece::Path | Piece::Group(_) | Piece::Input(Input::RequestUri))),
    };
    if !rooted || template.texts().any(|text| text.contains(|c: char| !c.is_ascii_graphic() || c == '#')) {
        return refuse(
            "rewrite",
            "the new path starts with / and holds no space or #; percent-encode what is not ASCII",
        );
    }
    if template.texts().any(|text| text.as_bytes().windows(2).any(|pair| pair[0] == b'$' && pair[1].is_ascii_digit())) {
        return refuse("rewrite", "groups are written {1}, not $1");
    }
    Ok(())
}

fn headers<'a>(names: impl Iterator<Item = &'a HeaderName>) -> Result<(), Fault> {
    match names.map(HeaderName::as_str).find(|name| FRAMING.contains(name)) {
        Some(name) => Err(Fault::new(format!("berthgate manages `{name}` itself; remove this rule"))),
        None => Ok(()),
    }
}

fn targets(spec: &Route, config: &Config) -> Result<(), Fault> {
    known_login("auth", spec.login(), &config.auth)?;
    let shares =
        spec.split.iter().flatten().enumerate().map(|(at, share)| (format!("split.{at}.upstream"), &share.upstream));
    for (key, name) in spec.upstream.iter().map(|name| ("upstream".to_owned(), name)).chain(shares) {
        if !config.upstreams.contains_key(name) {
            let fix = suggest(name, config.upstreams.keys().map(String::as_str));
            return refuse(&key, format!("there is no upstream `{name}`; {fix}"));
        }
    }
    Ok(())
}

fn count(given: &[bool]) -> usize {
    given.iter().filter(|given| **given).count()
}

fn not_empty<T>(key: &str, list: Option<&[T]>) -> Result<(), Fault> {
    match list {
        Some([]) => refuse(key, "the list is empty; add an item, or remove the key"),
        _ => Ok(()),
    }
}
