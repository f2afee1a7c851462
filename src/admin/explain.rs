//! Which route takes a URL and why. It asks the same table and matcher as traffic does, and counts nothing.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::view;
use crate::filters::{self, SharedState};
use crate::http::{Body, Request, Version};
use crate::router::{PathForm, Route};
use crate::telemetry::{Problem, problems};
use crate::upstream::State;
use crate::{certs, config};

#[derive(Serialize, Deserialize)]
pub struct Explanation {
    pub host: String,
    /// As it is matched.
    pub path: String,
    pub route: Option<view::Route>,
    pub reason: String,
    /// The route's rules that may refuse or change a request.
    pub rules: Vec<String>,
    /// The other routes of this host, each with why it does not take the URL.
    pub others: Vec<(String, String)>,
    pub backends: Vec<Verdict>,
    /// Its upstream runs on demand, and has no task now.
    #[serde(default)]
    pub asleep: bool,
    pub problems: Vec<Problem>,
}

#[derive(Serialize, Deserialize)]
pub struct Verdict {
    pub upstream: String,
    pub backend: view::Backend,
    pub serves: bool,
    pub reason: String,
}

impl Explanation {
    /// `headers` holds one `name: value` a line.
    pub fn new(shared: &SharedState, url: &str, method: &str, headers: &str) -> Result<Self, String> {
        let rest = url
            .trim()
            .split_once("://")
            .filter(|(scheme, _)| !scheme.contains('/'))
            .map_or(url.trim(), |(_, rest)| rest);
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if authority.is_empty() {
            return Err("give a URL with a host, like http://api.example.com/orders".to_owned());
        }
        let target = target.split('#').next().unwrap_or_default();
        let target = if target.starts_with('/') { target.to_owned() } else { format!("/{target}") };
        let headers = headers.lines().map(|line| {
            let (name, value) = line.split_once(':').ok_or("write a header as `name: value`")?;
            Ok(httparse::Header { name: name.trim(), value: value.trim().as_bytes() })
        });
        let headers = headers.collect::<Result<Vec<_>, &str>>()?;
        let method = method.to_ascii_uppercase();
        let request = Request {
            version: Version::Http11,
            method: &method,
            target: &target,
            authority,
            headers: &headers,
            body: Body::None,
            upgrade: false,
        };
        let table = shared.table.load();
        let located = filters::locate(&request, table.config.decode_paths)
            .map_err(|cause| format!("this request gets 400: {}", cause.text()))?;
        let host = located.host;
        let path = table.matching_path(&located.forwarded).into_owned();
        let taken = table.find(&host, &path, |route| filters::unmet(route.spec(), &request).is_none());
        let is_overlaid = table.is_overlaid(&host, &path, |route| filters::unmet(route.spec(), &request).is_none());
        let others = (table.routes.iter())
            .filter(|route| host_match(route, &host).is_some() && !taken.is_some_and(|taken| Arc::ptr_eq(taken, route)))
            .map(|route| match route.task_hosts() {
                Some(hosts) if hosts.task(&host).is_none() => {
                    (route.name.clone(), "the host is no task's id".to_owned())
                }
                _ if !route.takes_host(&host) => {
                    (route.name.clone(), "discovery.owners gives the host to other services".to_owned())
                }
                _ if is_overlaid && route.is_tagged() => {
                    (route.name.clone(), "an overlay route keeps this path from tags".to_owned())
                }
                _ => (route.name.clone(), passed_over(route, &path, table.path_form(), &request)),
            });
        let alias = taken.and_then(|route| route.attributes.alias.as_ref());
        let matched = taken.map(|route| (host_match(route, &host).unwrap_or_default(), route.spec().path_label()));
        let reason = match (alias, matched) {
            _ if !shared.is_ready() => "berthgate is not ready, so the request gets 503".to_owned(),
            (Some(alias), _) => format!("the host's first label names this {}", alias.noun),
            (None, Some((host, label))) => format!("{host}, and {label} is its best match for {path}"),
            (None, None) => "no route takes this host and path, so the request gets 404".to_owned(),
        };
        let concerns = |problem: &Problem| match taken {
            Some(route) => {
                route.source == problem.subject
                    || route.targets.iter().flat_map(|it| &it.pool).any(|pool| pool.name == problem.subject)
            }
            None => true,
        };
        let certificates = shared.certificates.all();
        let certificate = certificates.iter().find(|(_, it)| it.names.iter().any(|name| certs::serves(name, &host)));
        let certificate = table.config.listeners.iter().any(|listener| listener.tls).then(|| match certificate {
            Some((source, it)) => format!("over TLS it gets the certificate for {} ({source})", it.name()),
            None => "no certificate names this host, so clients will refuse TLS".to_owned(),
        });
        let pools = taken.iter().flat_map(|route| &route.targets).flat_map(|target| &target.pool);
        let on_demand = pools.clone().filter_map(|pool| pool.usage().start_timeout()).max().map(|start_timeout| {
            format!(
                "it runs on demand: while no task is ready, a request waits up to {} s for one",
                start_timeout.as_secs()
            )
        });
        Ok(Self {
            route: taken.map(|route| view::Route::new(route)),
            rules: taken
                .into_iter()
                .flat_map(|route| rules(route.spec()))
                .chain(on_demand)
                .chain(certificate)
                .collect(),
            asleep: { pools }.any(|pool| pool.is_asleep()),
            others: others.collect(),
            backends: taken.map(|route| verdicts(route, &host)).unwrap_or_default(),
            problems: problems::all().into_iter().filter(concerns).collect(),
            reason,
            host,
            path,
        })
    }
}

fn host_match(route: &Route, host: &str) -> Option<String> {
    let exact = route.hosts.iter().any(|own| own.as_str() == host).then(|| format!("the route names {host}"));
    let wildcard = || route.hosts.iter().find(|own| own.suffix().is_some_and(|suffix| host.ends_with(suffix)));
    (exact.or_else(|| wildcard().map(|own| format!("the route names {own}"))))
        .or_else(|| route.hosts.is_empty().then(|| "the route takes every host".to_owned()))
}

fn passed_over(route: &Route, path: &str, form: PathForm, request: &Request<'_>) -> String {
    let spec = route.spec();
    match filters::unmet(spec, request) {
        _ if !route.matches_path(path, form) => format!("{} does not match the path", spec.path_label()),
        Some((kind, name)) => format!("its `when` is not met: {kind} {name}").trim_end().to_owned(),
        None => "it matches too, but less exactly".to_owned(),
    }
}

fn rules(spec: &config::Route) -> Vec<String> {
    let join = |items: Vec<String>| items.join(", ");
    let networks = |list: &Vec<config::Cidr>| join(list.iter().map(|network| network.0.to_string()).collect());
    let rules = [
        spec.deny.as_ref().map(|list| format!("403 for clients in {}", networks(list))),
        spec.allow.as_ref().map(|list| format!("403 for clients outside {}", networks(list))),
        spec.methods.as_ref().map(|list| {
            format!("405 for methods other than {}", join(list.iter().map(|it| it.0.to_string()).collect()))
        }),
        (!spec.deny_methods.is_empty())
            .then(|| format!("405 for {}", join(spec.deny_methods.iter().map(|it| it.0.to_string()).collect()))),
        spec.rate_limit.map(|limit| format!("429 past {} requests a second from one client", limit.per_second)),
        spec.max_body.map(|size| format!("413 for a body over {} bytes", size.0)),
        spec.login().map(|name| format!("it needs the login `{name}`")),
        spec.strip_prefix.then(|| "the prefix is removed".to_owned()),
        spec.rewrite.as_ref().map(|_| "the path is rewritten".to_owned()),
        spec.compress.then(|| "text is compressed".to_owned()),
    ];
    rules.into_iter().flatten().collect()
}

fn verdicts(route: &Route, host: &str) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    let targets = route.targets.iter().filter(|target| target.owned_hosts.allow(host));
    for (pool, weight) in targets.filter_map(|target| Some((target.pool.as_ref()?, target.weight))) {
        let mut backends = view::Upstream::new(pool).backends;
        backends.retain(|backend| route.task_hosts().is_none_or(|hosts| hosts.task(host) == backend.task.as_deref()));
        let best = backends.iter().filter(|backend| !backend.standing_by).map(|backend| backend.state).min();
        verdicts.extend(backends.into_iter().map(|backend| {
            let serves = weight > 0 && !backend.standing_by && Some(backend.state) == best;
            let reason = match backend.state {
                _ if weight == 0 => "its upstream's weight is 0",
                _ if backend.standing_by => "the deployment gives its revision no production traffic",
                State::Healthy => "it is healthy",
                State::ListedUnhealthy => "AWS lists it as unhealthy",
                State::Ejected => "requests to it have failed",
                State::Unchecked => "it has not passed its health check yet",
                State::Unhealthy => "it fails its health check",
            };
            let anyway = if serves && backend.state != State::Healthy { ", but no other is better" } else { "" };
            Verdict { upstream: pool.name.clone(), backend, serves, reason: format!("{reason}{anyway}") }
        }));
    }
    verdicts
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.route.iter().try_for_each(|route| writeln!(f, "Route: {route}"))?;
        writeln!(f, "Why: {}", self.reason)?;
        let mut section = |title: &str, lines: Vec<String>| {
            if lines.is_empty() { Ok(()) } else { writeln!(f, "\n{title}\n  {}", lines.join("\n  ")) }
        };
        let backends = |serves| {
            let matching = self.backends.iter().filter(|it| it.serves == serves);
            matching.map(|it| format!("{}  ({}: {})", it.backend, it.upstream, it.reason)).collect()
        };
        let lack = if self.asleep {
            "no backend yet, so the request waits for one"
        } else {
            "no backend, so the request gets 503"
        };
        let empty = self.backends.is_empty() && self.route.as_ref().is_some_and(|route| !route.upstreams.is_empty());
        section("Rules", self.rules.clone())?;
        section("Would serve", if empty { vec![lack.to_owned()] } else { backends(true) })?;
        section("Would not serve", backends(false))?;
        section("Other routes of this host", self.others.iter().map(|(name, why)| format!("{name}: {why}")).collect())?;
        section("Problems", self.problems.iter().map(|it| format!("{}: {}", it.subject, it.message)).collect())
    }
}
