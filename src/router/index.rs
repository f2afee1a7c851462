//! The order in which routes are tried.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;

use super::route::{HostAlias, Route};
use crate::config::{Glob, Pattern};
use crate::http::path;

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
    regexes: Vec<(Pattern, usize)>,
    /// The longest first.
    prefixes: Vec<(String, usize)>,
    form: PathForm,
}

/// How the paths that are looked up in an index are spelt: as `path::matched` or as `path::lenient` gives them.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum PathForm {
    #[default]
    Matched,
    Lenient,
}

impl Index {
    pub fn new(routes: &[Arc<Route>], form: PathForm) -> Self {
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
        let plain = |at: &usize| routes[*at].spec().when.is_none();
        for paths in index.hosts.values_mut().chain([&mut index.any_host]) {
            paths.exact.values_mut().for_each(|equals| equals.sort_by_key(plain));
            paths.prefixes.sort_by_key(|(prefix, at)| (Reverse(prefix.len()), plain(at)));
            let first: HashMap<_, _> =
                paths.regexes.iter().rev().map(|(regex, at)| (regex.0.to_string(), *at)).collect();
            paths.regexes.sort_by_key(|(regex, at)| (first[regex.0.as_str()], plain(at)));
        }
        index
    }

    pub fn find(&self, host: &str, path: &str, mut accepts: impl FnMut(usize) -> bool) -> Option<usize> {
        let suffixes = host.match_indices('.').map(|(at, _)| &host[at..]);
        let wildcards =
            suffixes.flat_map(|suffix| self.aliased(host, suffix).into_iter().chain(self.hosts.get(suffix)));
        let mut candidates = self.hosts.get(host).into_iter().chain(wildcards).chain([&self.any_host]);
        candidates.find_map(|paths| paths.matching(path).find(|at| accepts(*at)))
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
    pub fn matches_path(&self, path: &str) -> bool {
        let mut alone = Paths::default();
        alone.add(self, 0, PathForm::Matched);
        alone.matching(path).next().is_some()
    }
}

impl Paths {
    fn add(&mut self, route: &Route, at: usize, form: PathForm) {
        let spec = route.spec();
        let key = |spelt| match form {
            PathForm::Matched => path::matched(spelt).into_owned(),
            PathForm::Lenient => path::lenient(&path::matched(spelt)),
        };
        self.form = form;
        match (&spec.path_exact, &spec.path_regex) {
            (Some(exact), _) => self.exact.entry(key(exact)).or_default().push(at),
            (_, Some(pattern)) if form == PathForm::Lenient && route.restricts() => {
                self.regexes.push((pattern.ignoring_case(), at))
            }
            (_, Some(pattern)) => self.regexes.push((pattern.clone(), at)),
            _ => self.prefixes.push((key(spec.path.as_deref().unwrap_or("/")), at)),
        }
    }

    fn matching(&self, path: &str) -> impl Iterator<Item = usize> {
        let fits = move |pattern: &Pattern| {
            pattern.0.is_match(path.as_bytes())
                || (self.form == PathForm::Lenient && pattern.0.is_match(format!("{path}/").as_bytes()))
        };
        let regexes = self.regexes.iter().filter(move |(pattern, _)| fits(pattern)).map(|(_, at)| *at);
        let prefixes = self.prefixes.iter().filter(|(prefix, _)| path::is_under(path, prefix)).map(|(_, at)| *at);
        self.exact.get(path).into_iter().flatten().copied().chain(regexes).chain(prefixes)
    }
}
