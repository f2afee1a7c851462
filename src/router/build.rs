//! Makes the next table.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use super::claims::{self, ResolvedRoute, RouteClaim};
use super::owners::{OwnedHosts, Ownership};
use super::rate_limiter::RateLimiter;
use super::{Attributes, Extension, Route, Table, Target, TargetChoice, endpoints, exposure, near_misses};
use crate::config::tags::Tags;
use crate::config::{self, Config, Upstream};
use crate::discovery::{AddressFilter, Inventory, ServiceCatalog};
use crate::telemetry::{Problem, Series};
use crate::upstream::{Context, EndpointSet, Pool};

pub struct Inputs<'a> {
    pub config: &'a Arc<Config>,
    pub inventory: &'a Inventory,
    pub filter: &'a AddressFilter,
    pub context: &'a Context,
    /// Last good tags from `state`.
    pub restored: &'a BTreeMap<String, Tags>,
    /// What controllers add.
    pub extensions: &'a [Extension],
}

struct Builder<'a> {
    table: Table,
    previous: &'a Table,
    context: &'a Context,
    shared_cookie_names: HashSet<String>,
}

impl Table {
    /// The table that follows this one. Nothing that is in service changes.
    pub fn next(&self, inputs: &Inputs<'_>) -> Table {
        let Inputs { config, inventory, filter, context, restored, extensions } = *inputs;
        let began = Instant::now();
        let catalog = ServiceCatalog::new(inventory);
        let mut services = catalog.tagged(&config.discovery);
        let mut problems = Vec::new();
        near_misses::report(inventory, &config.discovery, &mut problems);
        let ownership = Ownership::new(&config.discovery, inventory, &catalog, &mut services, &mut problems);
        let parsed = self.parsed.next(&services, config, Arc::ptr_eq(&self.config, config), restored);
        let claims = parsed.claims(&services, &mut problems);
        let resolved_routes = claims::resolve(&claims, &ownership, &mut problems);

        let upstreams = (config.upstreams.values())
            .chain(extensions.iter().flat_map(|extension| &extension.upstreams).map(|upstream| &upstream.spec))
            .chain(claims.iter().map(|claim| &claim.spec.upstream));
        let mut builder = Builder {
            table: Table {
                config: config.clone(),
                hides_cookies: !config.auth.is_empty(),
                problems,
                ..Table::default()
            },
            previous: self,
            context,
            shared_cookie_names: shared_cookie_names(upstreams),
        };
        for (name, spec) in &config.upstreams {
            builder
                .add_pool(name, name, spec, |faults| endpoints::from_file(spec, &catalog, inventory, filter, faults));
        }
        for hosts in &config.task_hosts {
            let name = hosts.name();
            let (rules, defaults) = config.defaults.plain();
            let spec = hosts.upstream(defaults);
            builder.add_pool(&name, &name, &spec, |faults| {
                endpoints::from_task_hosts(hosts, &spec, inventory, filter, faults)
            });
            let rules = config::Route {
                name: Some(name.clone()),
                host: Some(vec![hosts.wildcard()]),
                upstream: Some(name),
                ..rules
            };
            builder.add_file_route(&rules, TargetChoice::PerTask(hosts.clone()));
        }
        extensions.iter().for_each(|extension| builder.add_extension(extension));
        config.routes.iter().for_each(|spec| builder.add_file_route(spec, TargetChoice::Weighted));

        for RouteClaim { name, service, spec } in
            resolved_routes.iter().flat_map(|resolved| &resolved.claims).map(|at| &claims[*at])
        {
            if spec.route.upstream.is_some() && !builder.table.pools.contains_key(name) {
                builder.add_pool(name, service, &spec.upstream, |faults| {
                    endpoints::from_service(
                        &services[*service],
                        &spec.upstream,
                        spec.container.as_deref(),
                        filter,
                        faults,
                    )
                });
            }
        }
        resolved_routes.into_iter().for_each(|resolved| builder.add_tagged_route(resolved, &claims, &ownership));

        builder.table.index_routes(self);
        let exposures = exposure::problems(&builder.table, &ownership);
        builder.table.problems.extend(exposures);
        Table { parsed, build_time: began.elapsed(), ..builder.table }
    }
}

/// The names that several upstreams give their sticky cookie.
fn shared_cookie_names<'a>(upstreams: impl Iterator<Item = &'a Upstream>) -> HashSet<String> {
    let mut seen = HashSet::new();
    let names = upstreams.filter_map(|spec| spec.sticky.as_ref()?.cookie.as_ref());
    names.filter(|name| !seen.insert(*name)).cloned().collect()
}

impl Builder<'_> {
    fn add_extension(&mut self, extension: &Extension) {
        self.table.hides_cookies |= extension.sets_cookies;
        self.table.root_is_health_check |= extension.root_is_health_check;
        self.table.problems.extend_from_slice(&extension.problems);
        for upstream in &extension.upstreams {
            self.add_pool(&upstream.name, &upstream.name, &upstream.spec, |_| upstream.endpoints.clone());
        }
        for extra in &extension.routes {
            let targets = extra
                .upstreams
                .iter()
                .map(|upstream| self.target(&extra.name, "", &extra.rules, upstream.as_deref(), 1));
            let route = Route {
                name: extra.name.clone(),
                source: extra.source.clone(),
                hosts: extra.hosts.clone(),
                targets: targets.collect(),
                turn: 0.into(),
                attributes: extra.attributes.clone(),
            };
            self.table.routes.push(Arc::new(route));
        }
    }

    fn add_pool(
        &mut self,
        name: &str,
        owner: &str,
        spec: &Upstream,
        find_endpoints: impl FnOnce(&mut Vec<String>) -> EndpointSet,
    ) {
        let mut faults = Vec::new();
        let previous = self.previous.pools.get(name).map(Arc::as_ref);
        let mut pool = Pool::new(name, spec, find_endpoints(&mut faults), previous, self.context);
        if pool.cookie_name().is_some_and(|name| self.shared_cookie_names.contains(name)) {
            pool.share_cookie_name();
        }
        if spec.sticky.is_some() && self.table.config.sticky_secret.is_none() {
            faults.push(
                "sticky cookies hold on this replica only; give all replicas the same `sticky_secret`".to_owned(),
            );
        }
        self.table.problems.extend(faults.into_iter().map(|fault| Problem::new(owner, fault)));
        self.table.pools.insert(name.to_owned(), Arc::new(pool));
    }

    fn add_file_route(&mut self, spec: &config::Route, choice: TargetChoice) {
        let name = spec.name.clone().unwrap_or_else(|| {
            format!("{}{}", spec.hosts().first().map_or("*", config::Host::as_str), spec.path_label())
        });
        let rules = Arc::new(spec.clone());
        // A split's shares count against one limit.
        let mut target =
            |upstream: Option<&str>, weight| self.target(&name, &format!("{:?}", spec.when), &rules, upstream, weight);
        let targets = match &spec.split {
            Some(shares) => shares.iter().map(|share| target(Some(&share.upstream), share.weight)).collect(),
            None => vec![target(spec.upstream.as_deref(), 1)],
        };
        self.table.routes.push(Arc::new(Route {
            name,
            source: "file".to_owned(),
            hosts: spec.hosts().to_vec(),
            targets,
            turn: fastrand::u64(..).into(),
            attributes: Attributes { choice, ..Attributes::default() },
        }));
    }

    fn add_tagged_route(&mut self, resolved: ResolvedRoute, claims: &[RouteClaim<'_>], ownership: &Ownership<'_>) {
        let claims: Vec<_> = resolved.claims.iter().map(|at| &claims[*at]).collect();
        let name = claims[0].spec.route.name.as_ref().unwrap_or(&claims[0].name).clone();
        let source = claims[0].service;
        let all_zero = claims.iter().all(|claim| claim.spec.weight == Some(0));
        if all_zero {
            let message =
                "berthgate.weight: every weight is zero, so all count alike; give one service a weight above 0";
            self.table.problems.extend(claims.iter().map(|claim| Problem::new(claim.service, message)));
        }
        let targets = claims.iter().map(|claim| {
            let upstream = claim.spec.route.upstream.as_ref().map(|_| claim.name.as_str());
            let weight = if all_zero { 1 } else { claim.spec.weight.unwrap_or(1) };
            Target {
                service: Some(claim.service.to_owned()),
                owned_hosts: ownership.within(claim.service, &resolved.hosts),
                ..self.target(&name, &claim.name, &Arc::new(claim.spec.route.clone()), upstream, weight)
            }
        });
        let targets = targets.collect();
        let turn = fastrand::u64(..).into();
        self.table.routes.push(Arc::new(Route {
            name,
            source: source.to_owned(),
            hosts: resolved.hosts,
            targets,
            turn,
            attributes: Attributes::default(),
        }));
    }

    /// `variant` tells the rate limits of routes with one name apart.
    fn target(
        &mut self,
        route: &str,
        variant: &str,
        rules: &Arc<config::Route>,
        upstream: Option<&str>,
        weight: u32,
    ) -> Target {
        let series = self.table.series.entry((route.to_owned(), upstream.unwrap_or_default().to_owned()));
        let series = series.or_insert_with_key(|key| {
            self.previous.series.get(key).cloned().unwrap_or_else(|| Arc::new(Series::new(&key.0, &key.1)))
        });
        let limiter = rules.rate_limit.map(|spec| {
            let limiter = self.table.limiters.entry((route.to_owned(), variant.to_owned())).or_insert_with_key(|key| {
                let same = self.previous.limiters.get(key).filter(|limiter| limiter.spec == spec);
                same.cloned().unwrap_or_else(|| Arc::new(RateLimiter::new(spec)))
            });
            limiter.clone()
        });
        let pool = upstream.and_then(|name| self.table.pools.get(name)).cloned();
        Target {
            rules: rules.clone(),
            pool,
            weight,
            series: series.clone(),
            limiter,
            service: None,
            owned_hosts: OwnedHosts::default(),
        }
    }
}
