//! `proxy_redirect`: the prefixes that are replaced in a backend's `Location`.

use super::entry::{self, Matcher};
use super::notes::Notes;
use super::scope::Scope;
use super::state::State;
use super::syntax::Directive;
use super::url::{self, Reading};
use crate::import::yaml::{OPEN, Yaml, field, text};

/// The items of `rewrite_response.location`. `reading` is that of `pass`, which serves the request.
pub fn rules(state: &State<'_>, pass: &Directive, reading: &Reading, notes: &Notes) -> Vec<Yaml> {
    let mut is_on = true;
    let mut rules = None;
    // nginx works inwards, and a block inherits even the default rule of an outer `proxy_pass`.
    for scope in state.scope.inwards() {
        let fixed_pass = scope.block.all("proxy_pass").find(|it| !url::is_computed(it));
        let default = || {
            let own = fixed_pass?;
            if std::ptr::eq(own, pass) {
                return Some(default_rule(&scope, own, &reading.origin, &reading.uri, notes));
            }
            let (origin, uri) = url::split(own.arg(0), false);
            Some(default_rule(&scope, own, origin, uri, notes))
        };
        let given: Vec<_> = scope.block.all("proxy_redirect").collect();
        if !given.is_empty() {
            is_on = given.iter().all(|it| it.args != ["off"]);
        }
        if is_on && !given.is_empty() {
            let rule = |it: &&Directive| if it.args == ["default"] { default() } else { given_rule(state, it, notes) };
            rules = Some(given.iter().filter_map(rule).collect());
        } else if is_on && rules.is_none() {
            rules = default().map(|rule| vec![rule]);
        }
    }
    if is_on { rules.unwrap_or_default() } else { Vec::new() }
}

fn default_rule(scope: &Scope<'_>, pass: &Directive, origin: &str, uri: &str, notes: &Notes) -> Yaml {
    match entry::location(scope) {
        Some(Matcher::Prefix(path) | Matcher::Exact(path)) if !uri.is_empty() => {
            rule(pass, format!("{origin}{uri}"), path, notes)
        }
        _ => rule(pass, format!("{origin}/"), "/".to_owned(), notes),
    }
}

fn given_rule(state: &State<'_>, directive: &Directive, notes: &Notes) -> Option<Yaml> {
    let why = match (state.variables.fill(directive.arg(0)), state.variables.fill(directive.arg(1))) {
        _ if directive.arg(0).starts_with('~') => "berthgate replaces only plain text in `Location`".to_owned(),
        _ if directive.args.len() == 1 && directive.arg(0).contains(OPEN) => {
            "a variable decides what it does".to_owned()
        }
        _ if directive.args.len() == 1 => "it needs a text and its replacement".to_owned(),
        (Ok(from), Ok(to)) => return Some(rule(directive, from, to, notes)),
        (Err(why), _) | (_, Err(why)) => why,
    };
    notes.changes(directive, &format!("left out; {why}"));
    None
}

fn rule(at: &Directive, from: String, to: String, notes: &Notes) -> Yaml {
    report_relative(at, &to, notes);
    Yaml::Map(vec![field("from", text(from)), field("to", text(to))])
}

pub fn report_relative(at: &Directive, location: &str, notes: &Notes) {
    if location.starts_with('/') || location.starts_with("{path}") || location.starts_with("{request_uri}") {
        notes.differs(at, "a redirect to a path stays relative, where nginx put its host and port in front");
    }
}
