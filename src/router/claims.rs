//! Which tagged service gets which host and path.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::owners::Ownership;
use crate::config::tags::{self, Claim, Tags};
use crate::config::{Config, Host};
use crate::discovery::Service;
use crate::telemetry::Problem;

/// No login can have this name, and a route whose login does not exist is closed.
const NO_SUCH_LOGIN: &str = "(closed)";

/// Each service's tags as last parsed, by its name.
#[derive(Default)]
pub struct ParsedTags(BTreeMap<String, Arc<ServiceTags>>);

struct ServiceTags {
    tags: Tags,
    fault: Option<String>,
    /// The tags that `claims` come from: earlier ones, while `tags` are faulty.
    good: Option<Tags>,
    claims: Vec<Claim>,
}

/// One claim of one service.
pub struct RouteClaim<'a> {
    /// Of its route and its upstream.
    pub name: String,
    pub service: &'a str,
    pub spec: &'a Claim,
}

/// A route to make: its hosts, and the positions of the claims that share it, the oldest first.
pub struct ResolvedRoute {
    pub hosts: Vec<Host>,
    pub claims: Vec<usize>,
}

impl ParsedTags {
    /// `unchanged` says that `config` is the one that `self` was parsed with.
    pub fn next(
        &self,
        services: &BTreeMap<String, Service>,
        config: &Config,
        unchanged: bool,
        restored: &BTreeMap<String, Tags>,
    ) -> Self {
        let all = services.iter().map(|(name, service)| {
            let tags = &service.description.tags;
            let before = self.0.get(name);
            let parsed = before.filter(|before| unchanged && before.tags == *tags).cloned().unwrap_or_else(|| {
                let earlier = before.map_or(restored.get(name), |before| before.good.as_ref());
                Arc::new(read(tags, earlier, config))
            });
            (name.clone(), parsed)
        });
        Self(all.collect())
    }

    pub fn fallbacks(&self) -> BTreeMap<String, Tags> {
        let faulty = self.0.iter().filter(|(_, parsed)| parsed.fault.is_some());
        faulty.filter_map(|(name, parsed)| Some((name.clone(), parsed.good.clone()?))).collect()
    }

    /// Every claim, from the oldest service on.
    pub fn claims(&self, services: &BTreeMap<String, Service>, problems: &mut Vec<Problem>) -> Vec<RouteClaim<'_>> {
        let mut all: Vec<_> = self.0.iter().collect();
        all.sort_by_key(|(name, _)| services[*name].description.created);
        let mut claims = Vec::new();
        for (service, parsed) in all {
            problems.extend(parsed.fault.as_ref().map(|fault| Problem::new(service, fault)));
            for name in parsed.claims.iter().flat_map(|claim| &claim.uncovered_headers) {
                let cause = "berthgate.request_headers.remove replaces the list in `defaults`";
                let message = format!("{cause}, so a client's `{}` reaches this service; add it", name.as_str());
                problems.push(Problem::new(service, message));
            }
            claims.extend(parsed.claims.iter().map(|spec| {
                let name = spec.name.as_ref().map_or_else(|| service.clone(), |name| format!("{service}/{name}"));
                RouteClaim { name, service, spec }
            }));
        }
        claims
    }
}

fn read(tags: &Tags, earlier: Option<&Tags>, config: &Config) -> ServiceTags {
    match tags::parse(tags, config) {
        Ok(claims) => {
            let unknown =
                claims.iter().filter_map(|claim| claim.route.login()).find(|name| !config.auth.contains_key(*name));
            let fault =
                unknown.map(|name| format!("berthgate.auth: there is no login `{name}`, so its route is closed"));
            ServiceTags { tags: tags.clone(), fault, good: Some(tags.clone()), claims }
        }
        // Parsed again, since the file may no longer allow them.
        Err(fault) => {
            let mut claims = earlier.and_then(|earlier| tags::parse(earlier, config).ok()).unwrap_or_default();
            // Whoever asked for another login must not find the route as open as it was.
            let asked_anew =
                tags::about_login(tags).any(|(key, value)| earlier.and_then(|it| it.get(key)) != Some(value));
            // Nor may its host fall to a catch-all route.
            if asked_anew && claims.is_empty() {
                claims = tags::parse(&tags::only_places(tags), config).unwrap_or_default();
            }
            let fate = match (claims.is_empty(), asked_anew) {
                (true, _) => "",
                (false, true) => " (its routes are closed, since it asks for a login)",
                (false, false) => " (its last good route stays)",
            };
            if asked_anew {
                claims.iter_mut().for_each(|claim| claim.route.auth = Some(NO_SUCH_LOGIN.to_owned()));
            }
            ServiceTags { tags: tags.clone(), fault: Some(format!("{fault}{fate}")), good: earlier.cloned(), claims }
        }
    }
}

/// Among the services that may claim a host, the oldest claim for a path keeps it, unless it and a later one both carry
/// a weight.
pub fn resolve(
    claims: &[RouteClaim<'_>],
    ownership: &Ownership<'_>,
    problems: &mut Vec<Problem>,
) -> Vec<ResolvedRoute> {
    let mut holders = HashMap::<_, Vec<usize>>::new();
    for (at, claim) in claims.iter().enumerate() {
        for (host, condition) in claim.spec.route.claims() {
            let Some(host) = host else { continue };
            if let Err(refusal) = ownership.check(claim.service, host) {
                problems.push(Problem::new(claim.service, refusal));
                continue;
            }
            let holders = holders.entry((host, condition)).or_default();
            match holders.first().map(|oldest| &claims[*oldest]) {
                _ if holders.last() == Some(&at) => {}
                Some(oldest) if oldest.spec.weight.is_none() || claim.spec.weight.is_none() => {
                    let path = claim.spec.route.path_label();
                    let owner = &oldest.name;
                    let fix = "choose another host or path, or give both a berthgate.weight";
                    problems.push(Problem::new(
                        claim.service,
                        format!("{host} {path} belongs to the older {owner}; {fix}"),
                    ));
                }
                _ => holders.push(at),
            }
        }
    }
    let mut resolved_routes = BTreeMap::<_, Vec<_>>::new();
    holders.into_iter().for_each(|((host, _), claims)| resolved_routes.entry(claims).or_default().push(host.clone()));
    let resolved_routes = resolved_routes.into_iter().map(|(claims, mut hosts)| {
        hosts.sort();
        ResolvedRoute { hosts, claims }
    });
    resolved_routes.collect()
}
