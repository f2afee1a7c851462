//! The routes of previews, and of their API and page.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::build::Builder;
use super::{Kind, Route, endpoints};
use crate::config::{self, Glob, Previews, Timeouts, Upstream};
use crate::discovery::previews::{Launch, routed_ports};
use crate::discovery::{Filter, Inventory, Status};
use crate::telemetry::Problem;
use crate::upstream::EndpointSet;

/// How long a request that is no page load waits for a preview to start.
const PATIENCE: Duration = Duration::from_secs(30);

/// Where the control thread serves the API and the page. Any local process could connect, so it needs `pass`.
#[derive(Clone)]
pub struct InternalEndpoint {
    pub address: SocketAddr,
    pub pass: String,
}

impl InternalEndpoint {
    pub const HEADER: &str = "x-berthgate-pass";
}

/// From a host to the name of its preview's route.
#[derive(Default)]
pub struct Directory {
    /// With its first dot.
    pub suffix: String,
    names: HashMap<String, String>,
    /// The oldest first.
    patterns: Vec<(Glob, String)>,
}

impl Directory {
    pub fn route(&self, host: &str) -> Option<&str> {
        let label = Some(host).filter(|_| !self.suffix.is_empty())?.strip_suffix(&self.suffix)?.split('.').next()?;
        let by_pattern = || self.patterns.iter().find(|(pattern, _)| pattern.0.matches(label)).map(|(_, route)| route);
        self.names.get(label).or_else(by_pattern).map(String::as_str)
    }
}

impl Builder<'_> {
    pub(super) fn add_console(&mut self, previews: &Previews, door: &InternalEndpoint) {
        const UPSTREAM: &str = "previews:console";
        self.add_pool(UPSTREAM, UPSTREAM, &Upstream::default(), |_| EndpointSet {
            endpoints: vec![endpoints::fixed(door.address, None)],
            ..EndpointSet::default()
        });
        // The other defaults would break the API.
        let config::Route { allow, deny, rate_limit, response_headers, .. } = self.table.config.defaults.plain().0;
        let mut rules = config::Route { allow, deny, rate_limit, response_headers, ..config::Route::default() };
        rules.request_headers.set.extend(InternalEndpoint::HEADER.parse().ok().zip(door.pass.parse().ok()));
        (rules.host, rules.upstream) = (Some(vec![previews.host()]), Some(UPSTREAM.to_owned()));
        let routes =
            [("api", "/api", previews.auth.api.as_ref(), Kind::Api), ("page", "/", previews.auth.page(), Kind::Page)];
        for (name, path, login, kind) in routes {
            let (name, path) = (Some(format!("previews:{name}")), Some(path.to_owned()));
            self.add_file_route(&config::Route { name, path, auth: login.cloned(), ..rules.clone() }, kind);
        }
    }

    pub(super) fn add_previews(&mut self, previews: &Previews, inventory: &Inventory, filter: &Filter) {
        let config = self.table.config.clone();
        let (defaults, spec) = config.defaults.plain();
        let (own, shared) = (previews.timeouts, defaults.timeouts);
        let timeouts = Timeouts {
            connect: own.connect.or(shared.connect),
            response: own.response.or(shared.response),
            idle: own.idle.or(shared.idle),
        };
        let auth = previews.auth.visitors.clone().or(defaults.auth.clone());
        let (rules, ports) = (Arc::new(config::Route { auth, timeouts, ..defaults }), routed_ports(&config));
        let mut all = inventory.previews(&config);
        all.sort_by_key(|it| it.launches[0].tasks.iter().flat_map(|task| &task.preview).map(|it| it.created).min());
        self.table.previews.suffix = format!(".{}", previews.domain);
        for preview in all {
            let (name, launch) = (format!("preview:{}", preview.name), &preview.launches[preview.serving]);
            let targets = ports.iter().map(|port| {
                let upstream = port.map_or_else(|| name.clone(), |port| format!("{name}:{port}"));
                let upstream = self.add_launch(upstream, &spec, launch, *port, inventory, filter);
                self.target(&name, "", &rules, upstream.as_deref(), 1)
            });
            let route = Route {
                targets: targets.collect(),
                name: name.clone(),
                source: name.clone(),
                hosts: vec![previews.domain.child(preview.name)],
                turn: 0.into(),
                kind: Kind::Preview { name: preview.name.to_owned(), ports: ports.iter().copied().collect() },
            };
            self.table.routes.push(Arc::new(route));
            match preview.name.parse().ok().filter(|_| preview.name.contains(['*', '?', '['])) {
                Some(pattern) => self.table.previews.patterns.push((pattern, name)),
                None => _ = self.table.previews.names.insert(preview.name.to_owned(), name),
            }
        }
    }

    /// Gives the name back, unless no task has this port.
    fn add_launch(
        &mut self,
        name: String,
        spec: &Upstream,
        launch: &Launch<'_>,
        port: Option<u16>,
        inventory: &Inventory,
        filter: &Filter,
    ) -> Option<String> {
        if port.is_none() && launch.ports().len() > 1 {
            self.table.problems.push(Problem::new(name, "it has several ports; choose one with `previews.port`"));
            return None;
        }
        // In bridge mode a task's ports show only once it runs.
        let may_come = launch.tasks.iter().any(|task| {
            let has_port = task.mappings.iter().any(|mapping| port.is_none_or(|port| port == mapping.port));
            task.status == Status::Starting && (task.bridged || has_port)
        });
        let endpoints = Some(launch.endpoints(port)).filter(|endpoints| may_come || !endpoints.is_empty())?;
        self.add_pool(&name, &name, &Upstream { wake: None, ..spec.clone() }, |faults| {
            let allowed = endpoints
                .into_iter()
                .filter(|(_, address)| filter.check(*address).map_err(|it| faults.push(it)).is_ok());
            let listening = allowed.filter(|(task, address)| inventory.listens(task, *address));
            let endpoints = listening.map(|(task, address)| endpoints::listed(task, address)).collect();
            EndpointSet { endpoints, ..EndpointSet::default() }
        });
        self.patience.insert(name.clone(), PATIENCE);
        Some(name)
    }
}
