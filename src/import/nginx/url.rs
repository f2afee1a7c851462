//! The URL of a `proxy_pass`, cut into the backend's address and the new path.

use super::action::Switch;
use super::entry::{self, Matcher};
use super::marks;
use super::state::State;
use super::syntax::Directive;
use crate::import::yaml::{CLOSE, OPEN};

/// One way in which the URL may turn out once the environment is known.
pub struct Reading {
    /// The scheme, host and port.
    pub origin: String,
    /// What nginx calls the URI: all that follows, if anything does.
    pub uri: String,
    pub switch: Option<Switch>,
}

/// With one of nginx's own variables in it, a URL is worked out for each request, and by other rules.
pub fn is_computed(pass: &Directive) -> bool {
    pass.arg(0).contains('$')
}

pub fn readings(state: &State<'_>, pass: &Directive) -> Result<Vec<Reading>, String> {
    let url = state.variables.fill(pass.arg(0))?;
    let location = entry::location(&state.scope);
    let first_group = if let Some(Matcher::Regex(regex)) = &location { regex.split_once('(') } else { None };
    let (origin, uri) = split(&url, first_group.is_some_and(|(_, group)| group.starts_with('/')));
    let Some((before, variable, "")) = marks::around_last(origin) else {
        return Ok(vec![Reading { origin: origin.to_owned(), uri: uri.to_owned(), switch: None }]);
    };
    // The variable at the end of the origin may hold the start of a path.
    let with = |modifier| format!("{before}{}", marks::modified(variable, modifier));
    let takes_uri = is_computed(pass) || matches!(location, Some(Matcher::Prefix(_) | Matcher::Exact(_)));
    if before.ends_with(':') || pass.name == "grpc_pass" || !takes_uri {
        return Ok(vec![Reading { origin: with("no_path"), uri: uri.to_owned(), switch: None }]);
    }
    let path = marks::modified(variable, "path");
    let with_path = Reading { origin: with("origin"), uri: format!("{path}{uri}"), switch: None };
    if !uri.is_empty() && uri != "{request_uri}" {
        return Ok(vec![with_path]);
    }
    Ok(vec![
        Reading { switch: Some(Switch::OnlyIf(path.clone())), ..with_path },
        Reading { origin: with("origin"), uri: uri.to_owned(), switch: Some(Switch::Unless(path)) },
    ])
}

/// Cuts a URL where its path starts. A slash in a variable's default does not count.
pub fn split(url: &str, group_is_path: bool) -> (&str, &str) {
    let mut in_variable = false;
    let end = url.char_indices().find(|(at, c)| {
        in_variable = (in_variable || *c == OPEN) && *c != CLOSE;
        let (before, rest) = url.split_at(*at);
        let is_scheme = (before.ends_with(':') && rest.starts_with("//")) || before.ends_with(":/");
        let is_placeholder = rest.starts_with("{path}")
            || rest.starts_with("{request_uri}")
            || (group_is_path && rest.starts_with("{1}"));
        !in_variable && ((*c == '/' && !is_scheme) || is_placeholder)
    });
    url.split_at(end.map_or(url.len(), |(at, _)| at))
}
