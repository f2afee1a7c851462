//! The routes that a request would take if it were read as its backend may read it.
//!
//! The rule is: a request must pass the guards of every route that any common reading of it leads to.

use std::sync::Arc;

use super::index::{Index, PathForm};
use super::regex_list::Compiler;
use super::regex_spelling::{is_about_capitals, is_about_final_slash, is_below_directory, is_only_about_capitals};
use super::route::Route;
use crate::config::{self, When};
use crate::http::path;
use crate::http::readings::{self, EscapedSlash, TooAmbiguous};

pub struct Lookalikes {
    routes: Vec<Arc<Route>>,
    decoded: Index,
    folded: Index,
    escaped_slash: EscapedSlash,
    /// Some route has `when`, so that even a plain path may lead elsewhere.
    has_conditions: bool,
}

/// How a request stands to a route's `when`.
#[derive(Clone, Copy, PartialEq)]
pub enum Conditions {
    Met,
    /// For some backends only: those that read `X_Debug` as `X-Debug`, or that take the first of two values.
    Doubtful,
    Unmet,
}

#[derive(Clone, Copy, PartialEq)]
enum Ignoring {
    FinalSlash,
    Case,
    Both,
}

impl Ignoring {
    /// Whether a route's regex is about the very thing that is ignored, and so would take what it means to leave.
    fn defeats(self, route: &Route) -> bool {
        let Some(pattern) = &route.spec().path_regex else { return false };
        // `^/orders/[A-Z]+$` behind a login must stay closed to `/orders/abc`.
        let is_about_case = if route.restricts_access() { is_only_about_capitals } else { is_about_capitals };
        (self != Self::Case && is_about_final_slash(pattern)) || (self != Self::FinalSlash && is_about_case(pattern))
    }
}

/// One request's search.
struct Search<'a, F> {
    lookalikes: &'a Lookalikes,
    host: &'a str,
    taken: &'a Route,
    without_tags: bool,
    conditions: F,
    found: Vec<&'a Arc<Route>>,
    /// The conditions that the present look-up has passed over as doubtful.
    doubtful: Vec<&'a When>,
}

impl Lookalikes {
    /// `None` where no reading could lead to other guards, so that such a table costs a request nothing.
    pub(super) fn new(routes: &[Arc<Route>], compiler: &mut Compiler<'_>) -> Option<Self> {
        let is_particular = |route: &Arc<Route>| route.spec().path_label() != "/" || route.spec().when.is_some();
        if !routes.iter().any(|route| route.has_guards() || route.spec().overlay) || !routes.iter().any(is_particular) {
            return None;
        }
        Some(Self {
            routes: routes.to_vec(),
            has_conditions: routes.iter().any(|route| route.spec().when.is_some()),
            decoded: Index::new(routes, PathForm::Read, compiler),
            folded: Index::new(routes, PathForm::Folded, compiler),
            escaped_slash: if compiler.decode_paths { EscapedSlash::AlwaysSlash } else { EscapedSlash::EitherWay },
        })
    }

    /// The guarded routes, other than the `taken` one, for a path as it is forwarded.
    pub fn find<'a>(
        &'a self,
        taken: &'a Route,
        host: &'a str,
        path: &str,
        without_tags: bool,
        conditions: impl Fn(&config::Route) -> Conditions,
    ) -> Result<Vec<&'a Arc<Route>>, TooAmbiguous> {
        let mut search =
            Search { lookalikes: self, host, taken, without_tags, conditions, found: Vec::new(), doubtful: Vec::new() };
        if readings::is_plain(path) {
            let strict = if self.has_conditions { search.strictly(path) } else { Some(taken) };
            search.all_loosely(path, strict);
            return Ok(search.found);
        }
        // Careless clients send `//api/x` for `/api/x`. They must not meet the guards of a catch-all for that.
        if let Some(rest) = readings::behind_authority(path) {
            search.follow(&rest)?;
            search.found.retain(|route| !route.matches_path(&path::decoded(path), PathForm::Decoded));
        }
        search.follow(path)?;
        Ok(search.found)
    }

    /// Whether any reading of a path fits a route that is `wanted`. One with too many readings is taken to.
    pub(super) fn any(&self, host: &str, path: &str, mut wanted: impl FnMut(&Route) -> bool) -> bool {
        let mut fits = |reading: &str| {
            if self.decoded.find(host, &[reading], |at| wanted(&self.routes[at])).is_some() {
                return true;
            }
            let lower = readings::folded(reading);
            let counts = |at: usize| !Ignoring::Both.defeats(&self.routes[at]) && wanted(&self.routes[at]);
            self.folded.find(host, &[&lower, &readings::with_other_ending(&lower)], counts).is_some()
        };
        if readings::is_plain(path) {
            return fits(path);
        }
        let Ok(readings) = readings::of(path, self.escaped_slash) else { return true };
        readings.iter().any(|reading| fits(reading))
    }
}

impl<'a, F: Fn(&config::Route) -> Conditions> Search<'a, F> {
    fn follow(&mut self, path: &str) -> Result<(), TooAmbiguous> {
        for reading in readings::of(path, self.lookalikes.escaped_slash)? {
            let strict = self.strictly(&reading);
            self.all_loosely(&reading, strict);
        }
        Ok(())
    }

    /// Follows a reading as it stands. Gives the route to which it leads.
    fn strictly(&mut self, reading: &str) -> Option<&'a Route> {
        let lookalikes = self.lookalikes;
        self.doubtful.clear();
        let found = lookalikes.decoded.find(self.host, &[reading], |at| self.visit(&lookalikes.routes[at]));
        found.map(|at| &*lookalikes.routes[at])
    }

    /// Follows a reading without regard to a final slash, to letter case, and to both.
    fn all_loosely(&mut self, reading: &str, strict: Option<&Route>) {
        let other_ending = readings::with_other_ending(reading);
        if !reading.bytes().any(|byte| byte.is_ascii_uppercase() || byte == b'%') {
            return self.loosely(Ignoring::Both, &[reading, &other_ending], strict);
        }
        let lower = readings::folded(reading);
        self.loosely(Ignoring::FinalSlash, &[reading, &other_ending], strict);
        self.loosely(Ignoring::Case, &[&lower], strict);
        self.loosely(Ignoring::Both, &[&lower, &readings::with_other_ending(&lower)], strict);
    }

    /// A backend that is loose in these ways finds the `strict` route too, so only those count that come before it.
    fn loosely(&mut self, ignoring: Ignoring, paths: &[&str], strict: Option<&Route>) {
        let lookalikes = self.lookalikes;
        let index = if ignoring == Ignoring::FinalSlash { &lookalikes.decoded } else { &lookalikes.folded };
        let host = self.host;
        self.doubtful.clear();
        // Once a route has taken the path with a slash added, no later one gets it in that form.
        let mut is_slash_taken = false;
        index.find(host, paths, |at| {
            let route = &lookalikes.routes[at];
            let is_past = |strict: &Route| {
                std::ptr::eq(&**route, strict) || route.exactness(self.host) < strict.exactness(self.host)
            };
            if strict.is_some_and(is_past) {
                return true;
            }
            if ignoring.defeats(route) {
                return false;
            }
            let needs_added_slash =
                || !paths[0].ends_with('/') && index.find(host, &paths[..1], |other| other == at).is_none();
            // `/admin` is not below `/admin/`.
            let is_directory = route.spec().path_regex.as_ref().is_some_and(is_below_directory);
            if (is_directory || is_slash_taken) && needs_added_slash() {
                is_slash_taken |= route.takes_host(host)
                    && !route.is_tagged()
                    && !route.restricts_access()
                    && route.spec().when.is_none();
                return false;
            }
            self.visit(route)
        });
    }

    /// Notes a route whose path fits. Says whether the search ends there.
    fn visit(&mut self, route: &'a Arc<Route>) -> bool {
        if !route.takes_host(self.host) || (self.without_tags && route.is_tagged()) {
            return false;
        }
        let conditions = (self.conditions)(route.spec());
        if conditions == Conditions::Doubtful
            && let Some(when) = &route.spec().when
        {
            // A backend that finds these conditions met has stopped at an earlier route that asks no more.
            if self.doubtful.iter().any(|earlier| asks_no_more(earlier, when)) {
                return false;
            }
            self.doubtful.push(when);
        }
        let is_new = !std::ptr::eq(&**route, self.taken) && !self.found.iter().any(|known| Arc::ptr_eq(known, route));
        if conditions != Conditions::Unmet && is_new && route.has_guards() && !self.is_told_apart(route) {
            self.found.push(route);
        }
        conditions == Conditions::Met
    }

    /// Whoever writes routes for both `/a` and `/a/`, or `/a` and `/A`, means each to have its own limits.
    fn is_told_apart(&self, other: &Route) -> bool {
        let (Some(own), Some(others)) = (literal_path(self.taken), literal_path(other)) else { return false };
        let loose = |spelt: &str| readings::folded(path::decoded(spelt).trim_end_matches('/'));
        own != others && !other.restricts_access() && loose(own) == loose(others)
    }
}

/// Leaves methods aside, since both have been found to fit.
fn asks_no_more(one: &When, other: &When) -> bool {
    one.header.iter().all(|(name, value)| other.header.get(name) == Some(value))
        && one.cookie.iter().all(|(name, value)| other.cookie.get(name) == Some(value))
        && one.query.iter().all(|(name, value)| other.query.get(name) == Some(value))
}

fn literal_path(route: &Route) -> Option<&str> {
    route.spec().path_exact.as_deref().or(route.spec().path.as_deref())
}
