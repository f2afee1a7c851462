//! The order in which routes are tried.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;

use super::regex_list::{Compiler, RegexList};
use super::regex_spelling::with_escapes_optional;
use super::route::{HostAlias, Route};
use crate::config::{Glob, Pattern};
use crate::http::{path, readings};

#[derive(Default)]
pub struct Index {
    /// By name, and by `.suffix` for wildcards.
    hosts: HashMap<String, Paths>,
    aliases: Vec<Aliases>,
    any_host: Paths,
}

/// The routes under one domain that are found by a host's first label.
#[derive(Default)]
struct Aliases {
    suffix: String,
    labels: HashMap<String, Paths>,
    patterns: Vec<(Glob, Paths)>,
}

/// Positions in the table's routes.
#[derive(Default)]
struct Paths {
    exact: HashMap<String, Vec<usize>>,
    /// Only until they are compiled into `regexes`.
    patterns: Vec<(String, usize)>,
    regexes: RegexList,
    /// The longest first.
    prefixes: Vec<(String, usize)>,
}

/// How the paths that are looked up in an index are spelt.
#[derive(Clone, Copy, PartialEq)]
pub enum PathForm {
    /// As `path::matched` gives them.
    Matched,
    /// As `path::decoded` gives them.
    Decoded,
    /// As `readings::of` gives them.
    Read,
    /// As `readings::folded` gives them.
    Folded,
}

impl Index {
    pub fn new(routes: &[Arc<Route>], form: PathForm, compiler: &mut Compiler<'_>) -> Self {
        let mut index = Self::default();
        for (at, route) in routes.iter().enumerate() {
            if let Some(alias) = &route.attributes.alias {
                index.paths_of(alias).add(route, at, form);
                continue;
            }
            for host in &route.hosts {
                let key = host.suffix().unwrap_or(host.as_str());
                index.hosts.entry(key.to_owned()).or_default().add(route, at, form);
            }
            if route.hosts.is_empty() {
                index.any_host.add(route, at, form);
            }
        }
        for paths in index.hosts.values_mut().chain([&mut index.any_host]) {
            paths.finish(routes, form, compiler);
        }
        index
    }

    /// The first route that matches one of `paths`, and that `accepts`.
    pub fn find(&self, host: &str, paths: &[&str], mut accepts: impl FnMut(usize) -> bool) -> Option<usize> {
        let suffixes = host.match_indices('.').map(|(at, _)| &host[at..]);
        let wildcards =
            suffixes.flat_map(|suffix| self.aliased(host, suffix).into_iter().chain(self.hosts.get(suffix)));
        let mut candidates = self.hosts.get(host).into_iter().chain(wildcards).chain([&self.any_host]);
        candidates.find_map(|candidate| candidate.find(paths, &mut accepts))
    }

    fn aliased(&self, host: &str, suffix: &str) -> Option<&Paths> {
        let aliases = self.aliases.iter().find(|aliases| aliases.suffix == suffix)?;
        let label = host.split('.').next()?;
        let by_pattern =
            || aliases.patterns.iter().find(|(pattern, _)| pattern.0.matches(label)).map(|(_, paths)| paths);
        aliases.labels.get(label).or_else(by_pattern)
    }

    fn paths_of(&mut self, alias: &HostAlias) -> &mut Paths {
        let aliases = match self.aliases.iter().position(|aliases| aliases.suffix == alias.suffix) {
            Some(at) => &mut self.aliases[at],
            None => self.aliases.push_mut(Aliases { suffix: alias.suffix.clone(), ..Aliases::default() }),
        };
        match &alias.pattern {
            Some(pattern) => &mut aliases.patterns.push_mut((pattern.clone(), Paths::default())).1,
            None => aliases.labels.entry(alias.label.clone()).or_default(),
        }
    }
}

impl Route {
    /// Whatever the host, the conditions and the other routes are.
    pub fn matches_path(&self, path: &str, form: PathForm) -> bool {
        let spec = self.spec();
        match (&spec.path_exact, &spec.path_regex) {
            (Some(exact), _) => form.keys(exact).iter().any(|key| key == path),
            (_, Some(pattern)) if form == PathForm::Decoded => pattern.0.is_match(&path::bytes(path)),
            (_, Some(pattern)) => pattern.0.is_match(path.as_bytes()),
            _ => form.keys(spec.path.as_deref().unwrap_or("/")).iter().any(|key| path::is_under(path, key)),
        }
    }
}

impl PathForm {
    /// A route's path in this form.
    fn keys(self, spelt: &str) -> Vec<String> {
        let mut keys = match self {
            Self::Matched => vec![path::matched(spelt).into_owned()],
            Self::Decoded => vec![path::decoded(spelt).into_owned()],
            Self::Read => vec![path::decoded(spelt).into_owned(), readings::decoded_but_for_slashes(spelt)],
            Self::Folded => Self::Read.keys(spelt).iter().map(|key| readings::folded(key)).collect(),
        };
        keys.dedup();
        keys
    }

    /// A route's regex for paths in this form.
    fn pattern(self, spelt: &Pattern) -> String {
        match self {
            Self::Matched | Self::Decoded => spelt.0.as_str().to_owned(),
            Self::Read => with_escapes_optional(spelt),
            Self::Folded => format!("(?i){}", with_escapes_optional(spelt)),
        }
    }
}

impl Paths {
    fn add(&mut self, route: &Route, at: usize, form: PathForm) {
        let spec = route.spec();
        match (&spec.path_exact, &spec.path_regex) {
            (Some(exact), _) => {
                form.keys(exact).into_iter().for_each(|key| self.exact.entry(key).or_default().push(at))
            }
            (_, Some(pattern)) => self.patterns.push((form.pattern(pattern), at)),
            _ => self.prefixes.extend(form.keys(spec.path.as_deref().unwrap_or("/")).into_iter().map(|key| (key, at))),
        }
    }

    /// Of routes with one path, those with `when` come first. Where several spellings have become one, the guarded do.
    fn finish(&mut self, routes: &[Arc<Route>], form: PathForm, compiler: &mut Compiler<'_>) {
        let rank = |at: &usize| {
            let route = &routes[*at];
            let is_plain = route.spec().when.is_none();
            let by_guards = is_plain && matches!(form, PathForm::Read | PathForm::Folded);
            (is_plain, by_guards && !route.restricts_access(), by_guards && !route.has_guards())
        };
        self.exact.values_mut().for_each(|equals| equals.sort_by_key(rank));
        self.prefixes.sort_by_key(|(prefix, at)| (Reverse(prefix.len()), rank(at)));
        if self.patterns.is_empty() {
            return;
        }
        let mut patterns = std::mem::take(&mut self.patterns);
        let first: HashMap<_, _> = patterns.iter().rev().cloned().collect();
        patterns.sort_by_cached_key(|(pattern, at)| (first[pattern], routes[*at].spec().when.is_none()));
        self.regexes = compiler.list(&patterns);
    }

    fn find(&self, paths: &[&str], mut accepts: impl FnMut(usize) -> bool) -> Option<usize> {
        let mut exact = paths.iter().filter_map(|path| self.exact.get(*path)).flatten().copied();
        if let Some(found) = exact.find(|at| accepts(*at)).or_else(|| self.regexes.find(paths, &mut accepts)) {
            return Some(found);
        }
        let covers = |prefix: &str| paths.iter().any(|path| path::is_under(path, prefix));
        self.prefixes.iter().find(|(prefix, at)| covers(prefix) && accepts(*at)).map(|(_, at)| *at)
    }
}
