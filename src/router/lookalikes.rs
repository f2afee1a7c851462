//! The routes that a request would take if it were read as its backend may read it.
//!
//! The rule is: a request must pass the guards of every route that any common reading of it leads to.

use std::sync::Arc;

use super::index::{Index, PathForm};
use super::regex_list::Compiler;
use super::route::Route;
use crate::config;
use crate::http::path;
use crate::http::readings::{self, EscapedSlash, TooAmbiguous};

/// No rule is written for this path in particular, so a regex that takes it takes nearly every path.
const ANY_PATH: [&str; 2] = ["/~a0/b_1/c-2/d3/e4/f5/g6", "/~a0/b_1/c-2/d3/e4/f5/g6/"];

pub struct Lookalikes {
    routes: Vec<Arc<Route>>,
    decoded: Index,
    folded: Index,
    escaped_slash: EscapedSlash,
    /// Regexes such as `/$` and `[A-Z]`, which are about a spelling. Read loosely, they would take everything.
    about_spelling: Vec<usize>,
}

/// How a request stands to a route's `when`.
#[derive(Clone, Copy, PartialEq)]
pub enum Conditions {
    Met,
    /// Only for a backend that reads names loosely, as `X_Debug` for `X-Debug`.
    MetLoosely,
    Unmet,
}

/// One request's search.
struct Search<'a, F> {
    lookalikes: &'a Lookalikes,
    host: &'a str,
    taken: &'a Route,
    conditions: F,
    found: Vec<&'a Arc<Route>>,
}

impl Lookalikes {
    /// `None` where no reading could lead to other guards, so that such a table costs a request nothing.
    pub(super) fn new(routes: &[Arc<Route>], compiler: &mut Compiler<'_>) -> Option<Self> {
        let is_particular = |route: &Arc<Route>| route.spec().path_label() != "/" || route.spec().when.is_some();
        if !routes.iter().any(|route| route.has_guards()) || !routes.iter().any(is_particular) {
            return None;
        }
        let folded = Index::new(routes, PathForm::Folded, compiler);
        let mut about_spelling = folded.matching_regexes(&ANY_PATH);
        about_spelling.retain(|at| !ANY_PATH.iter().all(|path| routes[*at].matches_path(path, PathForm::Matched)));
        Some(Self {
            routes: routes.to_vec(),
            decoded: Index::new(routes, PathForm::Read, compiler),
            folded,
            escaped_slash: if compiler.decode_paths { EscapedSlash::AlwaysSlash } else { EscapedSlash::EitherWay },
            about_spelling,
        })
    }

    /// The guarded routes, other than the `taken` one, for a path as it is forwarded.
    pub fn find<'a>(
        &'a self,
        taken: &'a Route,
        host: &'a str,
        path: &str,
        conditions: impl Fn(&config::Route) -> Conditions,
    ) -> Result<Vec<&'a Arc<Route>>, TooAmbiguous> {
        let mut search = Search { lookalikes: self, host, taken, conditions, found: Vec::new() };
        if readings::is_plain(path) {
            search.all_loosely(path, Some(taken));
            return Ok(search.found);
        }
        for reading in readings::of(path, self.escaped_slash)? {
            let strict = search.strictly(&reading);
            search.all_loosely(&reading, strict);
        }
        Ok(search.found)
    }
}

impl<'a, F: Fn(&config::Route) -> Conditions> Search<'a, F> {
    /// Follows a reading as it stands. Gives the route to which it leads.
    fn strictly(&mut self, reading: &str) -> Option<&'a Route> {
        let lookalikes = self.lookalikes;
        let found = lookalikes.decoded.find(self.host, &[reading], |at| self.visit(&lookalikes.routes[at]));
        found.map(|at| &*lookalikes.routes[at])
    }

    /// Follows a reading without regard to a final slash, to letter case, and to both.
    fn all_loosely(&mut self, reading: &str, strict: Option<&Route>) {
        let Lookalikes { decoded, folded, .. } = self.lookalikes;
        let other_ending = readings::with_other_ending(reading);
        if !reading.bytes().any(|byte| byte.is_ascii_uppercase() || byte == b'%') {
            return self.loosely(folded, &[reading, &other_ending], strict);
        }
        let lower = readings::folded(reading);
        self.loosely(decoded, &[reading, &other_ending], strict);
        self.loosely(folded, &[&lower], strict);
        self.loosely(folded, &[&lower, &readings::with_other_ending(&lower)], strict);
    }

    /// A backend that is loose in these ways finds the `strict` route too, so only those count that come before it.
    fn loosely(&mut self, index: &Index, paths: &[&str], strict: Option<&Route>) {
        let lookalikes = self.lookalikes;
        index.find(self.host, paths, |at| {
            let route = &lookalikes.routes[at];
            let is_past = |strict: &Route| {
                std::ptr::eq(&**route, strict) || route.exactness(self.host) < strict.exactness(self.host)
            };
            strict.is_some_and(is_past) || (!lookalikes.about_spelling.contains(&at) && self.visit(route))
        });
    }

    /// Notes a route whose path fits. Says whether the search ends there.
    fn visit(&mut self, route: &'a Arc<Route>) -> bool {
        if !route.takes_host(self.host) {
            return false;
        }
        let conditions = (self.conditions)(route.spec());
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

fn literal_path(route: &Route) -> Option<&str> {
    route.spec().path_exact.as_deref().or(route.spec().path.as_deref())
}
