//! nginx's search for a location, laid out as a list in which the first match wins.
//!
//! nginx takes an exact match; else it finds the longest prefix, searches inside that, and then tries its own
//! level's regexes unless the prefix has `^~`.

use std::cmp::Reverse;

use super::entry::{Entry, Matcher, matcher};
use super::notes::Notes;
use super::pattern::{self, Overlap};
use super::scope::Scope;
use super::syntax::Directive;
use super::{escapes, ranks};
use crate::import::yaml::OPEN;

/// Exact entries come first. The last entry takes every path.
pub fn entries<'a>(server: &Scope<'a>, notes: &Notes) -> Vec<Entry<'a>> {
    let Level { mut exact, mut early, mut late } = level(server, "/", &[], notes);
    ranks::assign(server.block, &mut early, &mut late, notes);
    exact.extend(early.into_iter().chain(late));
    let root = Matcher::Prefix("/".to_owned());
    if !exact.iter().any(|entry| entry.matcher == root) {
        exact.push(Entry::new(root, server.clone()));
    }
    exact
}

#[derive(Default)]
struct Level<'a> {
    exact: Vec<Entry<'a>>,
    /// What is settled before the regexes of outer levels are tried.
    early: Vec<Entry<'a>>,
    /// Prefixes that those regexes beat.
    late: Vec<Entry<'a>>,
}

fn level<'a>(scope: &Scope<'a>, base: &str, outer: &[Entry<'a>], notes: &Notes) -> Level<'a> {
    let mut found = Level::default();
    let mut prefixes = Vec::new();
    let mut regexes = Vec::new();
    for location in scope.block.all("location") {
        let Some(matcher) = matcher(location) else { continue };
        let mut entry = Entry::new(matcher.clone(), scope.enter(location));
        match matcher {
            Matcher::Exact(_) => found.exact.push(entry),
            Matcher::Prefix(prefix) => prefixes.push((prefix, entry)),
            Matcher::Regex(regex) => {
                if pattern::compile(&regex).is_none() {
                    let wider = pattern::widen(&regex);
                    notes
                        .changes(location, &format!("berthgate lacks this regex syntax; `{wider}` is closed with 403"));
                    entry.matcher = Matcher::Regex(wider);
                    entry.closed = true;
                } else if location.all("location").next().is_some() {
                    notes.changes(location, "closed with 403; locations inside a regex cannot be carried over");
                    entry.closed = true;
                }
                regexes.push(entry);
            }
        }
    }
    prefixes.sort_by_key(|(prefix, _)| Reverse(prefix.len()));
    let beats_regexes = |entry: &Entry<'_>| entry.scope.block.arg(0).starts_with("^~");
    let settles_early = |location: &Directive| {
        let mut all = location.descendants().into_iter().chain([location]);
        all.any(|it| it.name == "location" && it.arg(0).starts_with(['~', '^']))
    };
    for (prefix, entry) in &prefixes {
        let own = if beats_regexes(entry) { &[] } else { &regexes[..] };
        let rivals: Vec<_> = own.iter().chain(outer).cloned().collect();
        let mut inner = level(&entry.scope, prefix, &rivals, notes);
        // nginx looks only inside the longest prefix, so it never finds what lies under a longer one.
        let is_reachable = |nested: &Entry<'_>| match &nested.matcher {
            Matcher::Exact(path) | Matcher::Prefix(path) => {
                !prefixes.iter().any(|(other, _)| other.len() > prefix.len() && path.starts_with(other))
            }
            Matcher::Regex(_) => true,
        };
        for nested in [&mut inner.exact, &mut inner.early, &mut inner.late] {
            nested.retain(is_reachable);
        }
        inner.late.push(entry.clone());
        found.exact.extend(inner.exact);
        found.early.extend(inner.early);
        // A shorter prefix's early entries would otherwise take this one's paths.
        let is_covered = (prefixes.iter())
            .any(|(other, it)| other != prefix && prefix.starts_with(other) && settles_early(it.scope.block));
        if beats_regexes(entry) || is_covered {
            found.early.extend(rivals.iter().filter_map(|rival| narrow(rival, prefix, notes)));
            found.early.extend(inner.late);
        } else {
            found.late.extend(inner.late);
        }
    }
    found.early.extend(regexes.iter().filter_map(|regex| narrow(regex, base, notes)));
    found
}

fn narrow<'a>(entry: &Entry<'a>, prefix: &str, notes: &Notes) -> Option<Entry<'a>> {
    let Matcher::Regex(regex) = &entry.matcher else { return None };
    match pattern::within(prefix, regex) {
        Overlap::Regex(regex) => Some(Entry { matcher: Matcher::Regex(regex), ..entry.clone() }),
        Overlap::Empty => None,
        Overlap::Unknown => {
            notes.changes(entry.scope.block, &format!("its share of {prefix} is unclear, so that is closed with 403"));
            Some(Entry { matcher: Matcher::Prefix(prefix.to_owned()), closed: true, ..entry.clone() })
        }
    }
}

/// The entry that takes a rewritten path, if that is the same one for every request.
pub fn find<'a, 'b>(entries: &'b [Entry<'a>], template: &str) -> Option<&'b Entry<'a>> {
    let path = &escapes::decoded_path(template);
    if entries.iter().any(|entry| entry.matcher.has_variable()) {
        return None;
    }
    let Some((start, _)) = path.split_once(['{', OPEN]) else {
        return entries.iter().find(|entry| match &entry.matcher {
            Matcher::Exact(exact) => exact == path,
            Matcher::Prefix(prefix) => path.starts_with(prefix),
            Matcher::Regex(regex) => pattern::matches(regex, path),
        });
    };
    let first = entries.iter().find(|entry| match &entry.matcher {
        Matcher::Exact(exact) => exact.starts_with(start),
        Matcher::Prefix(prefix) => start.starts_with(prefix) || prefix.starts_with(start),
        Matcher::Regex(regex) => pattern::may_overlap(start, regex),
    });
    first.filter(|entry| matches!(&entry.matcher, Matcher::Prefix(prefix) if start.starts_with(prefix)))
}
