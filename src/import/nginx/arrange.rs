//! A list in which the first match wins, fitted to the order in which berthgate tries routes.

use std::collections::HashSet;

use super::action::Action;
use super::condition::When;
use super::entry::Matcher;
use super::pattern;
use super::syntax::Directive;
use crate::import::yaml::{Fields, field, text};

/// The routes for one set of paths, in the order in which they are tried.
pub struct Group<'a> {
    pub matcher: Matcher,
    pub source: &'a Directive,
    pub remark: String,
    /// `path_prefix`, if the loader is to place the routes.
    pub rank: Option<String>,
    /// The loader adds nginx's redirect to the prefix with its last slash.
    pub adds_slash: bool,
    pub actions: Vec<Action<'a>>,
}

pub fn arrange(groups: &mut Vec<Group<'_>>) {
    let mut seen = HashSet::new();
    groups.retain(|group| seen.insert(group.matcher.clone()));
    // Where a server's `if` redirects a whole host, its locations make no difference.
    if let Some((root, others)) = groups.split_last()
        && root.matcher == Matcher::Prefix("/".to_owned())
        && root.actions.iter().all(|action| action.fields.iter().any(|(key, _)| key == "redirect"))
        && others.iter().all(|other| effects(other) == effects(root))
    {
        groups.drain(..groups.len() - 1);
    }
    drop_covered(groups);
    keep_order(groups);
}

fn effects<'a>(group: &'a Group<'_>) -> Vec<(&'a When, &'a Fields)> {
    group.actions.iter().map(|action| (&action.when, &action.fields)).collect()
}

/// Drops a group whose every path an earlier regex takes, as `^/api/(.*)$` does those of `/api/`.
fn drop_covered(groups: &mut Vec<Group<'_>>) {
    let mut covered = HashSet::new();
    groups.retain(|group| match &group.matcher {
        Matcher::Prefix(prefix) => !covered.contains(prefix),
        Matcher::Regex(regex) => pattern::as_prefix(regex).is_none_or(|prefix| covered.insert(prefix)),
        Matcher::Exact(_) => true,
    });
}

/// berthgate tries prefixes last and by whole segments. Those for which that is wrong become regexes.
fn keep_order(groups: &mut [Group<'_>]) {
    let mut later = Vec::new();
    for group in groups.iter_mut().rev() {
        if group.rank.is_some() {
            // It becomes a regex at load, of whose start nothing is known yet.
            if matches!(group.matcher, Matcher::Prefix(_)) {
                group.actions.iter_mut().for_each(|action| _ = cut_by_regex(action));
            }
            later.push(pattern::start(""));
            continue;
        }
        if let Matcher::Prefix(prefix) = &group.matcher {
            let needs_regex = group.actions.iter().any(|action| action.needs_regex);
            let is_plain = prefix.ends_with('/') && !prefix.contains(['*', '?', '#']);
            if needs_regex || !is_plain || later.iter().any(|start| pattern::fits(prefix, start)) {
                let cuts = group.actions.iter_mut().map(cut_by_regex).filter(|cut| *cut).count() > 0;
                let rest = if cuts || needs_regex { "(.*)" } else { "" };
                group.matcher = Matcher::Regex(format!("^{}{rest}", pattern::escape(prefix)));
            }
        }
        if let Matcher::Regex(regex) = &group.matcher {
            later.push(pattern::start(regex));
        }
    }
}

/// Restates the replacing of a prefix for a regex whose one group is the rest of the path.
fn cut_by_regex(action: &mut Action<'_>) -> bool {
    let Some((at, start)) = action.new_prefix() else { return false };
    action.fields[at] = field("rewrite", text(format!("{start}{{1}}")));
    true
}
