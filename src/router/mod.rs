//! Configuration plus inventory into routes, without I/O.
//!
//! A table never changes. What must outlive it (backends' health, counters, rate limits) is taken
//! over from the one before.

mod build;
mod claims;
mod endpoints;
mod index;
mod previews;
mod rate_limiter;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

pub use build::Inputs;
pub use previews::InternalEndpoint;
pub use rate_limiter::RateLimiter;

use crate::config::tags::Tags;
use crate::config::{self, Config, Host, TaskHosts};
use crate::telemetry::{Problem, Series};
use crate::upstream::Pool;

#[derive(Default)]
pub struct Table {
    pub config: Arc<Config>,
    /// Those of `task_hosts` and `previews`, the file's in their order, then the tagged ones from the oldest service on.
    pub routes: Vec<Arc<Route>>,
    pub pools: BTreeMap<String, Arc<Pool>>,
    pub problems: Vec<Problem>,
    /// How long it took to make.
    pub build_time: Duration,
    /// By route and upstream.
    pub series: BTreeMap<(String, String), Arc<Series>>,
    limiters: BTreeMap<(String, String), Arc<RateLimiter>>,
    parsed: claims::Parsed,
    previews: previews::Directory,
    index: index::Index,
    /// Some route has a login, `allow` or `deny` on only a part of its host.
    pub restricts_paths: bool,
    /// The same routes, by their paths as a lenient backend reads them.
    lenient: index::Index,
}

pub struct Route {
    pub name: String,
    /// `file`, or the service whose tags made it.
    pub source: String,
    /// Empty for every host.
    pub hosts: Vec<Host>,
    /// Never empty. All match alike.
    pub targets: Vec<Target>,
    pub turn: AtomicU64,
    pub kind: Kind,
}

pub enum Kind {
    Plain,
    /// It takes only tasks' names, and sends each to its task.
    Tasks(TaskHosts),
    /// It has a target for each of these container ports.
    Preview {
        name: String,
        ports: Vec<Option<u16>>,
    },
    /// The API and the page of previews.
    Api,
    Page,
}

/// One share of a route's traffic. Services that share a route each keep their own rules.
pub struct Target {
    pub rules: Arc<config::Route>,
    /// `None` for `redirect` and `respond`.
    pub pool: Option<Arc<Pool>>,
    pub weight: u32,
    pub series: Arc<Series>,
    pub limiter: Option<Arc<RateLimiter>>,
}

impl Route {
    /// What it matches.
    pub fn spec(&self) -> &config::Route {
        &self.targets[0].rules
    }

    pub fn task_hosts(&self) -> Option<&TaskHosts> {
        if let Kind::Tasks(hosts) = &self.kind { Some(hosts) } else { None }
    }

    /// Whether it keeps some clients out.
    pub fn restricts(&self) -> bool {
        self.spec().login().is_some() || self.spec().allow.is_some() || self.spec().deny.is_some()
    }

    /// Of two routes that take a request to `host`, the greater is the one that is tried first.
    pub fn exactness(&self, host: &str) -> impl Ord + use<> {
        let fit = |own: &Host| match own.suffix() {
            Some(suffix) => host.ends_with(suffix).then_some(suffix.len()),
            None => (own.as_str() == host).then_some(usize::MAX),
        };
        let config::Route { path_exact, path_regex, path, .. } = self.spec();
        (
            self.hosts.iter().filter_map(fit).max(),
            path_exact.is_some(),
            path_regex.is_some(),
            path.as_ref().map_or(1, String::len),
        )
    }
}

impl Table {
    /// The first route for a host and a path, both in their matching form, that `accepts`.
    pub fn find(&self, host: &str, path: &str, mut accepts: impl FnMut(&Route) -> bool) -> Option<&Arc<Route>> {
        let mut takes = |route: &Route| route.task_hosts().is_none_or(|it| it.task(host).is_some()) && accepts(route);
        self.index.find(host, &self.previews, path, |at| takes(&self.routes[at])).map(|at| &self.routes[at])
    }

    /// The same for a path in its lenient form.
    pub fn find_lenient(&self, host: &str, path: &str, mut accepts: impl FnMut(&Route) -> bool) -> Option<&Arc<Route>> {
        self.lenient.find(host, &self.previews, path, |at| accepts(&self.routes[at])).map(|at| &self.routes[at])
    }

    /// For each service whose tags are faulty, the last that were not.
    pub fn good_tags(&self) -> BTreeMap<String, Tags> {
        self.parsed.fallbacks()
    }

    /// Retires the backends that `next` no longer has.
    pub fn hand_over(&self, next: &Table) {
        self.pools.iter().for_each(|(name, pool)| pool.hand_over(next.pools.get(name).map(Arc::as_ref)));
    }
}
