//! One `rewrite`: whether it takes a request, and what it makes of the target.

use super::entry::Matcher;
use super::state::State;
use super::syntax::Directive;
use super::words::Variables;
use super::{escapes, pattern};
use crate::import::yaml::OPEN;

pub enum Rewritten {
    /// A template that keeps the client's query unless it has a `?`.
    Target(String),
    Redirect {
        to: String,
        status: u16,
    },
}

pub fn run(step: &Directive, state: &mut State<'_>, matcher: &Matcher) -> Result<Rewritten, String> {
    let target = replacement(step, state, matcher)?;
    // A final `?` drops the client's query, which otherwise follows the new one.
    if redirects(step) {
        let to = match target.strip_suffix('?') {
            Some(alone) => alone.to_owned(),
            None if step.arg(1).contains('?') => target + "&{query}",
            None => target + "?{query}",
        };
        return Ok(Rewritten::Redirect { to, status: if step.arg(2) == "permanent" { 301 } else { 302 } });
    }
    if target.starts_with(OPEN) {
        return Err("a variable decides whether it redirects".to_owned());
    }
    if target.contains("{request_uri}") || step.arg(1).contains("$is_args") {
        return Err("nginx makes the query a part of the path here".to_owned());
    }
    Ok(Rewritten::Target(match target.strip_suffix('?') {
        Some(alone) if alone.contains('?') => alone.to_owned(),
        None if target.contains('?') => target + "&{query}",
        _ => target,
    }))
}

/// The second argument of a `rewrite` as a template. Its groups become variables.
fn replacement(step: &Directive, state: &mut State<'_>, matcher: &Matcher) -> Result<String, String> {
    let regex = step.arg(0);
    if state.target.is_some() {
        return Err("it follows another rewrite".to_owned());
    }
    if !can_match(regex, matcher) {
        return Err("berthgate lacks its regex syntax, or a variable hides what it matches".to_owned());
    }
    let mut replacement = step.arg(1).to_owned();
    if !redirects(step) {
        // The new path is a decoded one.
        let (path, query) = replacement.split_at(replacement.find('?').unwrap_or(replacement.len()));
        replacement = escapes::path(path) + query;
    }
    match matcher {
        Matcher::Exact(path) if !path.contains(OPEN) => capture(&mut state.variables, regex, Some(path)),
        _ if !takes_all(step) => capture(&mut state.variables, regex, None),
        _ => {
            // The route's own regex may have other groups, but the whole path needs none.
            replacement = replacement.replace(if regex.contains('/') { "/$1" } else { "$1" }, "${uri}");
            (1..=9).for_each(|group| state.variables.set(&group.to_string(), None));
        }
    }
    state.variables.fill(&replacement)
}

fn redirects(rewrite: &Directive) -> bool {
    let is_url = ["http://", "https://", "$scheme"].iter().any(|start| rewrite.arg(1).starts_with(start));
    is_url || matches!(rewrite.arg(2), "permanent" | "redirect")
}

/// Whether it takes the paths of `matcher`. `chosen` is the `rewrite` whose regex these are known to match.
pub fn applies(rewrite: &Directive, state: &State<'_>, matcher: &Matcher, chosen: Option<&Directive>) -> bool {
    let regex = rewrite.arg(0);
    match (&state.target, matcher) {
        _ if takes_all(rewrite) || !can_match(regex, matcher) => true,
        (Some(target), _) => {
            pattern::may_overlap(escapes::decoded_path(target).split(['{', OPEN]).next().unwrap_or_default(), regex)
        }
        (None, Matcher::Exact(path)) => pattern::matches(regex, path),
        (None, _) => chosen.is_some_and(|chosen| chosen.arg(0) == rewrite.arg(0)),
    }
}

/// Whether the import can tell which of the matcher's paths a regex takes.
fn can_match(regex: &str, matcher: &Matcher) -> bool {
    let is_hidden = matches!(matcher, Matcher::Exact(path) if path.contains(OPEN) || regex.contains(OPEN));
    pattern::takes_all(regex) || (pattern::compile(regex).is_some() && !is_hidden)
}

/// Whether a `rewrite` takes every path, and needs no group that `{path}` cannot stand for.
pub fn takes_all(rewrite: &Directive) -> bool {
    let regex = rewrite.arg(0);
    let needs_group = regex.contains("/(") && rewrite.arg(1).replace("/$1", "").contains("$1");
    pattern::takes_all(regex) && !needs_group
}

/// Gives `$1` and named groups their values: the text for an exact path, else placeholders.
pub fn capture(variables: &mut Variables, regex: &str, path: Option<&str>) {
    (1..=9).for_each(|at| variables.set(&at.to_string(), Some(String::new())));
    let Some(regex) = pattern::compile(regex) else { return };
    let found = path.and_then(|path| regex.captures(path.as_bytes()));
    for (at, name) in regex.capture_names().enumerate().take(10).skip(1) {
        let value = match &found {
            Some(found) => escapes::path(&String::from_utf8_lossy(found.get(at).map_or(&[], |it| it.as_bytes()))),
            None => format!("{{{at}}}"),
        };
        name.into_iter().chain([&*at.to_string()]).for_each(|name| variables.set(name, Some(value.clone())));
    }
}
