//! The routing table, and how one takes over from the last.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::claims;
use super::index::{Index, PathForm};
use super::lookalikes::Lookalikes;
use super::rate_limiter::RateLimiter;
use super::regex_list::{CompiledSets, Compiler};
use super::route::Route;
use crate::auth::Logins;
use crate::config::Config;
use crate::config::tags::Tags;
use crate::http::path;
use crate::telemetry::{Problem, Series};
use crate::upstream::Pool;

#[derive(Default)]
pub struct Table {
    pub config: Arc<Config>,
    /// The logins that the routes name. They are here so that both change in one step.
    pub logins: Arc<Logins>,
    /// Those of `task_hosts` and of controllers, the file's in their order, then the tagged ones from the oldest service on.
    pub routes: Vec<Arc<Route>>,
    pub pools: BTreeMap<String, Arc<Pool>>,
    pub problems: Vec<Problem>,
    /// How long it took to make.
    pub build_time: Duration,
    /// By route and upstream.
    pub series: BTreeMap<(String, String), Arc<Series>>,
    pub(super) limiters: BTreeMap<(String, String), Arc<RateLimiter>>,
    pub(super) parsed: claims::ParsedTags,

    pub(super) index: Index,
    pub has_overlays: bool,
    pub lookalikes: Option<Lookalikes>,
    pub(super) regex_sets: CompiledSets,
    /// berthgate has cookies of its own, which no backend may get.
    pub hides_cookies: bool,
    /// A request for `/` at an IP address is a health check.
    pub root_is_health_check: bool,
}

impl Table {
    pub(super) fn index_routes(&mut self, previous: &Table) {
        let mut compiler = Compiler {
            previous: &previous.regex_sets,
            compiled: CompiledSets::default(),
            decode_paths: self.config.decode_paths,
        };
        self.index = Index::new(&self.routes, self.path_form(), &mut compiler);
        self.lookalikes = Lookalikes::new(&self.routes, &mut compiler);
        self.regex_sets = compiler.compiled;
        self.has_overlays = self.routes.iter().any(|route| route.spec().overlay);
    }

    pub fn path_form(&self) -> PathForm {
        if self.config.decode_paths { PathForm::Decoded } else { PathForm::Matched }
    }

    /// A forwarded path in the form in which routes match it.
    pub fn matching_path<'a>(&self, forwarded: &'a str) -> Cow<'a, str> {
        if self.config.decode_paths { path::decoded(forwarded) } else { path::matched(forwarded) }
    }

    /// The first route for a host and a path, both in their matching form, that `accepts`.
    pub fn find(&self, host: &str, path: &str, mut accepts: impl FnMut(&Route) -> bool) -> Option<&Arc<Route>> {
        let is_overlaid = self.is_overlaid(host, path, &mut accepts);
        let mut takes = |route: &Route| route.takes_host(host) && !(is_overlaid && route.is_tagged()) && accepts(route);
        self.index.find(host, &[path], |at| takes(&self.routes[at])).map(|at| &self.routes[at])
    }

    /// Whether an `overlay` route that `accepts` has this path, however it is spelt. Such a request is routed as if
    /// there were no tags.
    pub fn is_overlaid(&self, host: &str, path: &str, mut accepts: impl FnMut(&Route) -> bool) -> bool {
        if !self.has_overlays {
            return false;
        }
        let mut is_overlay = |route: &Route| route.spec().overlay && accepts(route);
        if self.index.find(host, &[path], |at| is_overlay(&self.routes[at])).is_some() {
            return true;
        }
        // A redirect may well lead to another spelling, as from `/docs` to `/docs/`.
        let keeps_spellings = |route: &Route| route.spec().redirect.is_none() || route.restricts_access();
        let lookalikes = self.lookalikes.as_ref();
        lookalikes.is_some_and(|it| it.any(host, path, |route| is_overlay(route) && keeps_spellings(route)))
    }

    /// For each service whose tags are faulty, the last that were not.
    pub fn good_tags(&self) -> BTreeMap<String, Tags> {
        self.parsed.fallbacks()
    }

    /// Applies this table to the state that it shares with the last. Call it just before the table goes into service.
    ///
    /// `start_timeouts` names the upstreams that run on demand, each with how long a request waits for a task.
    pub fn activate(&self, start_timeouts: &BTreeMap<&str, Duration>) {
        for (name, pool) in &self.pools {
            pool.activate();
            pool.usage().set_start_timeout(start_timeouts.get(name.as_str()).copied());
        }
    }

    /// Retires the backends that `next` no longer has.
    pub fn hand_over(&self, next: &Table) {
        self.pools.iter().for_each(|(name, pool)| pool.hand_over(next.pools.get(name).map(Arc::as_ref)));
    }
}
