//! A service's tags into routes.
//!
//! Whoever can tag a service is trusted less than whoever writes the file. So a tag's text is
//! never expanded, and it can tighten the file's access rules but not loosen them.

use std::collections::BTreeMap;

use super::de::{flag, from_node};
use super::fault::refuse;
use super::load::{is_one_of, known_keys};
use super::node::{Node, Origin, Value};
use super::tag_keys::{OWN_KEYS, ROUTE_KEYS};
pub use super::tag_keys::{near_miss, option};
use super::{
    Config, Fault, ForwardedHeaders, HeaderName, ROUTE_OPTIONS, Route, TaskHosts, UPSTREAM_OPTIONS, Upstream, validate,
};

pub type Tags = BTreeMap<String, String>;

const ADDRESS_KEYS: &[&str] = &["upstream", "split", "servers", "url", "dns", "cloud_map", "ecs"];

/// One route that a service asks for.
#[derive(Debug, Clone, PartialEq)]
pub struct Claim {
    /// The `NAME` of `berthgate.routes.NAME`.
    pub name: Option<String>,
    pub route: Route,
    pub upstream: Upstream,
    pub container: Option<String>,
    pub weight: Option<u32>,
    /// The clients' headers that `defaults` removes and this route lets through.
    pub uncovered_headers: Vec<HeaderName>,
}

/// What discovery keeps of a tag. Of a near miss that is only the key, since its value may be anything.
pub fn kept(key: &str, value: &str) -> Option<(String, String)> {
    match option(key) {
        Some(_) => Some((key.to_owned(), value.to_owned())),
        None => near_miss(key).map(|_| (key.to_owned(), String::new())),
    }
}

/// Whether these tags ask for a route. A lone `port` may be meant for something else.
pub fn wants_route(tags: &Tags) -> bool {
    tags.keys().any(|key| option(key).is_some() && !key.trim().eq_ignore_ascii_case("port"))
}

/// `preferred`, and from `others` the options that it does not set under any spelling.
pub fn merge(preferred: &Tags, others: &Tags) -> Tags {
    let folded = |key: &str| (option(key).is_some(), option(key).unwrap_or(key).to_ascii_lowercase());
    let taken: Vec<_> = preferred.keys().map(|key| folded(key)).collect();
    let rest = others.iter().filter(|(key, _)| !taken.contains(&folded(key)));
    preferred.iter().chain(rest).map(|(key, value)| (key.clone(), value.clone())).collect()
}

/// The routes that `tags` ask for, with `defaults` applied. The fault names the tag.
pub fn parse(tags: &Tags, config: &Config) -> Result<Vec<Claim>, Fault> {
    super::ca_file::remembering(&config.defaults.ca_files, || claims(tags, config)).map_err(|mut fault| {
        fault.path.retain(|step| step.parse::<usize>().is_err());
        Fault { line: None, ..fault.under("berthgate") }
    })
}

/// The tags that speak of a login, however misspelt the rest of their key is.
pub fn about_login(tags: &Tags) -> impl Iterator<Item = (&String, &String)> {
    tags.iter().filter(|(key, _)| {
        option(key).is_some_and(|key| key.split('.').any(|step| step.trim().eq_ignore_ascii_case("auth")))
    })
}

/// The tags that say which hosts and paths a service wants.
pub fn only_places(tags: &Tags) -> Tags {
    let is_place = |key: &str| {
        key.rsplit('.').next().is_some_and(|last| is_one_of(&["host", "path", "path_exact", "path_regex"], last))
    };
    let places = tags
        .iter()
        .filter(|(key, _)| option(key).is_some_and(|key| is_place(key) && matches!(key.split('.').count(), 1 | 3)));
    places.map(|(key, value)| (key.clone(), value.clone())).collect()
}

fn claims(tags: &Tags, config: &Config) -> Result<Vec<Claim>, Fault> {
    let mut shared = tree(tags)?;
    let Some(routes) = shared.remove("routes") else { return Ok(vec![claim(None, &shared, config)?]) };
    if routes.entries().is_empty() || routes.entries().iter().any(|entry| entry.node.entries().is_empty()) {
        return refuse("routes", "write berthgate.routes.NAME.KEY");
    }
    // The top-level tags are a route of their own if they name a host that no named route takes over.
    let stands_alone = shared.get("host").is_some()
        && routes.entries().iter().all(|entry| {
            entry
                .node
                .entries()
                .iter()
                .any(|own| is_one_of(&["host", "path", "path_exact", "path_regex", "when"], &own.key))
        });
    let mut claims = if stands_alone { vec![claim(None, &shared, config)?] } else { Vec::new() };
    let inherited = shared.only(|key| {
        is_one_of(&["host"], key) || !is_one_of(ROUTE_KEYS, key) || (!stands_alone && !is_one_of(&["name"], key))
    });
    for entry in routes.entries() {
        let mut node = entry.node.clone();
        node.inherit(&inherited);
        let name = entry.key.to_ascii_lowercase();
        claims.push(claim(Some(name), &node, config).map_err(|fault| fault.under(&entry.key).under("routes"))?);
    }
    Ok(claims)
}

fn tree(tags: &Tags) -> Result<Node, Fault> {
    let mut root = Node::default();
    for (option, value) in tags.iter().filter_map(|(key, value)| Some((option(key)?, value.trim()))) {
        let leaf = Node::text(value, Origin::Tag);
        let mut node = &mut root;
        for step in option.splitn(8, '.') {
            // `sticky=true` beside `sticky.ttl=1h` says nothing new. The shorter key sorts first.
            if flag(node) == Some(true) {
                *node = Node::default();
            }
            node = node
                .child(step)
                .ok_or_else(|| Fault::new("a shorter tag gives this a value already; remove one").under(option))?;
        }
        match &node.value {
            Value::Null => *node = leaf,
            Value::Map(_) if flag(&leaf) == Some(true) => {}
            _ if *node == leaf => {}
            _ => return refuse(option, "two tags set this to different values; remove one"),
        }
    }
    Ok(root)
}

fn claim(name: Option<String>, node: &Node, config: &Config) -> Result<Claim, Fault> {
    if let Some(entry) = node.entries().iter().find(|entry| is_one_of(ADDRESS_KEYS, &entry.key)) {
        return refuse(&entry.key, "a tag cannot name an address or another service; use the file");
    }
    // Checked before the options are typed, since typing `ca_file` reads it.
    if node.get("tls").and_then(|tls| tls.get("ca_file")).is_some() {
        return refuse("tls.ca_file", "a tag cannot read a file; set it under `defaults`");
    }
    if node.get("error_pages").and_then(|page| page.get("file")).is_some() {
        return refuse("error_pages.file", "a tag cannot read a file; set it under `defaults`");
    }
    if node.get("overlay").is_some() {
        return refuse("overlay", "only a route in the file can be an overlay; remove this tag");
    }
    known_keys(node, &[ROUTE_KEYS, ROUTE_OPTIONS, UPSTREAM_OPTIONS, OWN_KEYS])?;
    let with_defaults = |keys: &[&str], defaults: &Node| {
        let mut own = node.only(|key| is_one_of(keys, key));
        own.inherit(defaults);
        own
    };
    let mut route: Route = from_node(&with_defaults(&[ROUTE_KEYS, ROUTE_OPTIONS].concat(), &config.defaults.route))?;
    let upstream: Upstream = from_node(&with_defaults(UPSTREAM_OPTIONS, &config.defaults.upstream))?;
    if route.redirect.is_none() && route.respond.is_none() {
        route.upstream = Some(String::new());
    }
    validate::route(&route)?;
    validate::upstream_options(&upstream)?;
    check_hosts(&route, config)?;
    let defaults: Route = from_node(&config.defaults.route)?;
    keep_header_rules(&route, &defaults)?;
    let removed = defaults.request_headers.remove.iter();
    let uncovered_headers = removed.filter(|name| !route.request_headers.displaces(name.as_str())).cloned().collect();
    keep_access_rules(&mut route, defaults)?;
    keep_tls(&upstream, &from_node(&config.defaults.upstream)?)?;
    Ok(Claim {
        name,
        route,
        upstream,
        container: own(node, "container")?,
        weight: own(node, "weight")?,
        uncovered_headers,
    })
}

fn own<T: serde::de::DeserializeOwned>(node: &Node, key: &str) -> Result<Option<T>, Fault> {
    node.get(key).map(from_node).transpose().map_err(|fault| fault.under(key))
}

fn check_hosts(route: &Route, config: &Config) -> Result<(), Fault> {
    if route.host.is_none() {
        return refuse("host", "the tag is missing; add host-header=api.example.com");
    }
    for host in route.hosts() {
        let is_a_tasks = |hosts: &TaskHosts| hosts.task(host.as_str()).is_some() || *host == hosts.wildcard();
        if config.task_hosts.iter().any(is_a_tasks) {
            return refuse("host", format!("{host} belongs to `task_hosts`; choose another host"));
        }
        if config.previews.as_ref().is_some_and(|it| *host == it.host() || *host == it.domain.wildcard()) {
            return refuse("host", format!("{host} belongs to `previews`; choose another host"));
        }
        if let Some(at) = config.routes.iter().position(|route| !route.overlay && route.hosts().contains(host)) {
            let path = config.routes[at].path_label();
            let fix = format!("choose another host, or give routes.{at} ({path}) `overlay: true`");
            return refuse(
                "host",
                format!("{host} belongs to a route in the file; {fix}, which leaves the host's other paths to tags"),
            );
        }
        if config
            .discovery
            .allowed_hosts
            .as_ref()
            .is_some_and(|allowed| !allowed.iter().any(|pattern| pattern.covers(host)))
        {
            return refuse(
                "host",
                format!("{host} is outside discovery.allowed_hosts; choose another host, or add it there"),
            );
        }
    }
    Ok(())
}

fn keep_access_rules(route: &mut Route, defaults: Route) -> Result<(), Fault> {
    if let Some(allowed) = &defaults.allow
        && let Some(wider) = route.allow.iter().flatten().find(|own| !allowed.iter().any(|net| net.0.contains(&own.0)))
    {
        return refuse("allow", format!("{} is outside defaults.allow; a tag can only narrow it", wider.0));
    }
    if defaults.login().is_some() && route.login() != defaults.login() {
        return refuse("auth", "`defaults` sets the login, and a tag cannot change it");
    }
    // An origin with credentials can act as anyone who has logged in.
    if defaults.login().is_some() && route.cors.is_some() && route.cors != defaults.cors {
        return refuse("cors", "`defaults` sets the login, and a tag cannot open it to other sites");
    }
    if route.deny_methods != defaults.deny_methods {
        route.deny_methods.extend(defaults.deny_methods);
    }
    if route.deny != defaults.deny {
        route.deny.get_or_insert_default().extend(defaults.deny.into_iter().flatten());
    }
    Ok(())
}

fn keep_header_rules(route: &Route, defaults: &Route) -> Result<(), Fault> {
    if route.forwarded_headers == ForwardedHeaders::Pass && defaults.forwarded_headers != ForwardedHeaders::Pass {
        return refuse("forwarded_headers", "a tag cannot let clients forge these headers; use the file");
    }
    if defaults.request_headers.drop_underscores && !route.request_headers.drop_underscores {
        return refuse(
            "request_headers.drop_underscores",
            "`defaults` drops these headers, and a tag cannot keep them",
        );
    }
    Ok(())
}

fn keep_tls(upstream: &Upstream, defaults: &Upstream) -> Result<(), Fault> {
    if defaults.tls.verify && !upstream.tls.verify {
        return refuse("tls.verify", "a tag cannot switch verification off; use the file");
    }
    if defaults.tls.server_name.is_some() && upstream.tls.server_name != defaults.tls.server_name {
        return refuse("tls.server_name", "a tag cannot change the name that `defaults` verifies");
    }
    if defaults.protocol().is_tls() && !upstream.protocol().is_tls() {
        return refuse("protocol", "`defaults` asks for TLS, and a tag cannot switch it off");
    }
    Ok(())
}
