//! One route of a table: what it matches, and where its requests go.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::owners::OwnedHosts;
use super::rate_limiter::RateLimiter;
use crate::config::{self, Glob, Host, Secret, TaskHosts};
use crate::telemetry::Series;
use crate::upstream::Pool;

pub struct Route {
    pub name: String,
    /// `file`, the service whose tags made it, or what a controller says.
    pub source: String,
    /// Empty for every host.
    pub hosts: Vec<Host>,
    /// Never empty. All match alike.
    pub targets: Vec<Target>,
    pub turn: AtomicU64,
    pub attributes: Attributes,
}

/// What a route can ask for beyond the rules that a file or a tag can give.
#[derive(Clone, Default)]
pub struct Attributes {
    pub choice: TargetChoice,
    /// The route is found by this, and its `hosts` are only for display and certificates.
    pub alias: Option<HostAlias>,
    /// A POST must be `application/json`.
    pub requires_json: bool,
    /// A login's 401 has a JSON body.
    pub json_errors: bool,
    pub signed_cookie: Option<SignedCookie>,
}

/// How a request is given one of a route's targets.
#[derive(Clone, Default)]
pub enum TargetChoice {
    #[default]
    Weighted,
    /// The route takes only the host names of tasks, and sends each to its task.
    PerTask(TaskHosts),
    /// For each listener in the configuration's order, the position of its target.
    PerListener(Vec<usize>),
}

/// Gives a route the hosts under a domain that have a certain first label.
///
/// It ranks as a wildcard on that domain, so it cannot take a host that another route names. A plain label is tried
/// first, then the patterns in the order of their routes.
#[derive(Clone)]
pub struct HostAlias {
    /// The domain, with a dot before it.
    pub suffix: String,
    pub label: String,
    /// Matches in place of `label`.
    pub pattern: Option<Glob>,
    /// What the label names, in one word, for the admin API.
    pub noun: &'static str,
}

/// Requests must carry the cookie of `auth::signed_cookie`.
#[derive(Clone)]
pub struct SignedCookie {
    /// Without one, no cookie is valid.
    pub secret: Option<Secret>,
    /// The positions of the listeners on which this applies.
    pub listeners: Vec<usize>,
}

/// One share of a route's traffic. Services that share a route each keep their own rules.
pub struct Target {
    pub rules: Arc<config::Route>,
    /// `None` for `redirect` and `respond`.
    pub pool: Option<Arc<Pool>>,
    pub weight: u32,
    pub series: Arc<Series>,
    pub limiter: Option<Arc<RateLimiter>>,
    /// The service whose tags made it.
    pub service: Option<String>,
    pub owned_hosts: OwnedHosts,
}

impl Route {
    /// What it matches.
    pub fn spec(&self) -> &config::Route {
        &self.targets[0].rules
    }

    pub fn is_tagged(&self) -> bool {
        self.targets[0].service.is_some()
    }

    pub fn task_hosts(&self) -> Option<&TaskHosts> {
        if let TargetChoice::PerTask(hosts) = &self.attributes.choice { Some(hosts) } else { None }
    }

    pub fn pools(&self) -> impl Iterator<Item = &Arc<Pool>> + Clone {
        self.targets.iter().flat_map(|target| &target.pool)
    }

    /// Whether it keeps some clients out.
    pub fn restricts_access(&self) -> bool {
        self.targets.iter().any(|target| target.rules.restricts_access())
    }

    /// Whether it refuses or limits any request.
    pub fn has_guards(&self) -> bool {
        self.targets.iter().any(|target| target.rules.has_guards())
    }

    /// For a host under which it is indexed. The route of `task_hosts` takes only the names of tasks, and a tagged
    /// wildcard leaves out the hosts that have other owners.
    pub fn takes_host(&self, host: &str) -> bool {
        if self.is_tagged() {
            return self.targets.iter().any(|target| target.weight > 0 && target.owned_hosts.allow(host));
        }
        self.task_hosts().is_none_or(|hosts| hosts.task(host).is_some())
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
