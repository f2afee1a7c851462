//! The routes of previews, and of their API and page.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::failures::Failures;
use super::launches::{Launch, Preview, Readiness, routed_ports};
use super::tags;
use crate::config::{self, Config, Previews, Timeouts, Upstream};
use crate::discovery::{AddressFilter, Status};
use crate::router::{
    Attributes, Extension, ExtraRoute, ExtraUpstream, HostAlias, Route, SignedCookie, Table, TargetChoice, endpoints,
};
use crate::telemetry::Problem;
use crate::upstream::{EndpointSet, StartFailure};

/// How long a request that is no page load waits for a preview to start.
pub const START_TIMEOUT: Duration = Duration::from_secs(30);
/// Goes before a preview's name, in the name and the source of its route.
const PREFIX: &str = "preview:";
const CONSOLE: &str = "previews:console";

/// Where the control thread serves the API and the page. Any local process could connect, so it needs `secret`.
pub struct InternalEndpoint {
    pub address: SocketAddr,
    pub secret: String,
}

impl InternalEndpoint {
    pub const HEADER: &str = "x-berthgate-pass";
}

/// The previews in a table, each by its name.
pub fn routed(table: &Table) -> impl Iterator<Item = (&str, &Route)> {
    table.routes.iter().filter_map(|route| Some((route.source.strip_prefix(PREFIX)?, &**route)))
}

pub struct Builder<'a> {
    pub config: &'a Config,
    pub spec: &'a Previews,
    pub readiness: &'a Readiness,
    pub failures: &'a Failures,
    pub filter: &'a AddressFilter,
}

pub struct Routes {
    pub extension: Extension,
    /// By upstream, what its visitors are told while it has no task.
    pub failures: BTreeMap<String, StartFailure>,
}

impl Builder<'_> {
    pub fn build(&self, previews: Vec<Preview<'_>>, console: &InternalEndpoint) -> Routes {
        // The target groups of mirage-ecs check `/`.
        let mut extension = Extension { root_is_health_check: true, sets_cookies: true, ..Extension::default() };
        self.add_console(&mut extension, console);
        let mut routes = Routes { extension, failures: BTreeMap::new() };
        self.add_previews(&mut routes, previews);
        routes
    }

    fn add_console(&self, extension: &mut Extension, console: &InternalEndpoint) {
        extension.upstreams.push(ExtraUpstream {
            name: CONSOLE.to_owned(),
            spec: Upstream::default(),
            endpoints: EndpointSet {
                endpoints: vec![endpoints::fixed(console.address, None)],
                ..EndpointSet::default()
            },
        });
        // The other defaults would break the API.
        let config::Route { allow, deny, rate_limit, response_headers, .. } = self.config.defaults.plain().0;
        let mut rules = config::Route { allow, deny, rate_limit, response_headers, ..config::Route::default() };
        rules.request_headers.set.extend(InternalEndpoint::HEADER.parse().ok().zip(console.secret.parse().ok()));
        let route = |name: &str, path: &str, login: Option<&String>, attributes| ExtraRoute {
            name: name.to_owned(),
            source: "file".to_owned(),
            hosts: vec![self.spec.host()],
            rules: Arc::new(config::Route { path: Some(path.to_owned()), auth: login.cloned(), ..rules.clone() }),
            upstreams: vec![Some(CONSOLE.to_owned())],
            attributes,
        };
        let page = Attributes { json_errors: true, ..Attributes::default() };
        let api = Attributes { requires_json: !self.spec.compat_v1, ..page.clone() };
        extension.routes.push(route("previews:api", "/api", self.spec.auth.api.as_ref(), api));
        extension.routes.push(route("previews:page", "/", self.spec.auth.page(), page));
    }

    /// A preview has one target for each container port that some listener leads to.
    ///
    /// One that has lost its tasks to a failure keeps its route, without backends, so that its visitors learn of it.
    fn add_previews(&self, routes: &mut Routes, mut previews: Vec<Preview<'_>>) {
        let extension = &mut routes.extension;
        let (defaults, upstream) = self.config.defaults.plain();
        let rules = Arc::new(self.rules(defaults));
        let upstream = Upstream { wake: None, ..upstream };
        let ports = Vec::from_iter(routed_ports(self.config));
        let attributes = self.attributes(&ports);
        // Of the patterns that match a host, the oldest takes it.
        previews.sort_by_key(Preview::created);
        let running = previews.iter().map(|preview| (preview.name, Some(&preview.launches[preview.serving])));
        let gone = self.failures.without_tasks().into_iter().map(|label| (label, None));
        for (label, launch) in running.chain(gone) {
            let name = format!("{PREFIX}{label}");
            let mut upstreams = Vec::new();
            for port in &ports {
                let name = port.map_or_else(|| name.clone(), |port| format!("{name}:{port}"));
                let found = launch.and_then(|launch| self.endpoints(&name, launch, *port, &mut extension.problems));
                let (endpoints, failure) = match found {
                    Some(endpoints) => (endpoints, self.failures.is_overdue(label).then_some(StartFailure::Overdue)),
                    None if self.failures.has_failed(label) => {
                        (EndpointSet::default(), Some(StartFailure::LaunchFailed))
                    }
                    None if self.failures.is_in_doubt(label) => (EndpointSet::default(), None),
                    None => {
                        upstreams.push(None);
                        continue;
                    }
                };
                if let Some(failure) = failure {
                    routes.failures.insert(name.clone(), failure);
                }
                upstreams.push(Some(name.clone()));
                extension.upstreams.push(ExtraUpstream { name, spec: upstream.clone(), endpoints });
            }
            extension.routes.push(ExtraRoute {
                source: name.clone(),
                name,
                hosts: vec![self.spec.domain.child(label)],
                rules: rules.clone(),
                upstreams,
                attributes: Attributes { alias: Some(self.alias(label)), ..attributes.clone() },
            });
        }
    }

    fn rules(&self, defaults: config::Route) -> config::Route {
        let own = self.spec.timeouts;
        let timeouts = Timeouts {
            connect: own.connect.or(defaults.timeouts.connect),
            response: own.response.or(defaults.timeouts.response),
            idle: own.idle.or(defaults.timeouts.idle),
        };
        let auth = self.spec.auth.visitors.clone().or(defaults.auth.clone());
        config::Route { auth, timeouts, ..defaults }
    }

    fn attributes(&self, ports: &[Option<u16>]) -> Attributes {
        let mut targets = Vec::new();
        let mut cookie = SignedCookie { secret: self.spec.auth.cookie_secret.clone(), listeners: Vec::new() };
        for (at, listener) in self.config.listeners.iter().enumerate() {
            let port = self.config.preview_port(listener);
            targets.push(ports.iter().position(|routed| *routed == port).unwrap_or(0));
            if listener.preview_cookie {
                cookie.listeners.push(at);
            }
        }
        Attributes { choice: TargetChoice::PerListener(targets), signed_cookie: Some(cookie), ..Attributes::default() }
    }

    fn alias(&self, name: &str) -> HostAlias {
        HostAlias {
            suffix: format!(".{}", self.spec.domain),
            label: name.to_owned(),
            pattern: if tags::is_pattern(name) { name.parse().ok() } else { None },
            noun: "preview",
        }
    }

    /// The tasks that listen on `port`. `None` if no task of the launch has that port, or can come to have it.
    fn endpoints(
        &self,
        upstream: &str,
        launch: &Launch<'_>,
        port: Option<u16>,
        problems: &mut Vec<Problem>,
    ) -> Option<EndpointSet> {
        if port.is_none() && launch.ports().len() > 1 {
            problems.push(Problem::new(upstream, "it has several ports; choose one with `previews.port`"));
            return None;
        }
        // In bridge mode a task's ports show only once it runs.
        let may_come = launch.tasks.iter().any(|task| {
            let has_port = task.mappings.iter().any(|mapping| port.is_none_or(|port| port == mapping.port));
            task.status == Status::Starting && (task.bridged || has_port)
        });
        let running = launch.endpoints(port);
        if running.is_empty() && !may_come {
            return None;
        }
        let mut set = EndpointSet::default();
        for (task, address) in running {
            if let Err(fault) = self.filter.check(address) {
                problems.push(Problem::new(upstream, fault));
            } else if self.readiness.listens(task, address) {
                set.endpoints.push(endpoints::listed(task, address));
            }
        }
        Some(set)
    }
}
