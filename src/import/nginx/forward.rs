//! `proxy_pass` and `grpc_pass`: which backend gets a request, and with which target.

use super::action::{Action, Switch};
use super::notes::Notes;
use super::order::{self, Matcher};
use super::scope::Scope;
use super::state::State;
use super::syntax::Directive;
use super::upstreams::Upstreams;
use super::{environment, escapes, headers, options, redirects};
use crate::import::yaml::{CLOSE, OPEN, Yaml, bare, field, text};

/// One way in which the URL may turn out once the environment is known.
pub struct Reading {
    /// The scheme, host and port.
    pub origin: String,
    /// What nginx calls the URI: all that follows, if anything does.
    pub uri: String,
    switch: Option<Switch>,
}

/// One action, or two where a variable decides whether the URL has a path.
pub fn actions<'a>(
    state: &State<'a>,
    pass: &Directive,
    upstreams: &mut Upstreams,
    notes: &Notes,
) -> Result<Vec<Action<'a>>, String> {
    let module = pass.name.trim_end_matches("_pass");
    let mut actions = Vec::new();
    for reading in readings(state, pass)? {
        let mut action = Action::new(state, Vec::new());
        let target = target(state, pass, &reading.uri)?;
        action.fields.push(field("upstream", text(upstreams.add(&reading.origin, pass, state, notes)?)));
        match target {
            Target::AsSent => {}
            Target::NewPrefix(start) if start == "/" => action.fields.push(field("strip_prefix", bare(true))),
            Target::NewPrefix(start) => action.fields.push(field("rewrite", text(start))),
            Target::Whole(template) => {
                action.needs_regex = !template.contains("{path}") && !template.contains("{request_uri}");
                action.fields.push(field("rewrite", text(escapes::target(&template))));
            }
        }
        let mut state = state.clone();
        if let Some((_, authority)) = reading.origin.split_once("://") {
            let usual_port = if reading.origin.starts_with("https") { ":443" } else { ":80" };
            state.variables.set("proxy_host", Some(authority.trim_end_matches(usual_port).to_owned()));
        }
        action.fields.extend(options::forwarding(&state.scope, module, notes));
        action.fields.push(field("forwarded_headers", text("pass")));
        action.fields.extend(headers::to_backend(&state, module, notes));
        action.fields.extend(headers::from_backend(&state, module, notes));
        let rules = if module == "proxy" { redirects::rules(&state, pass, &reading, notes) } else { Vec::new() };
        let location = if rules.is_empty() { bare(false) } else { Yaml::List(rules) };
        action.fields.push(field("rewrite_response", Yaml::Map(vec![field("location", location)])));
        action.switch = reading.switch;
        actions.push(action);
    }
    Ok(actions)
}

/// With one of nginx's own variables in it, a URL is worked out for each request, and by other rules.
pub fn is_computed(pass: &Directive) -> bool {
    pass.arg(0).contains('$')
}

pub fn location(scope: &Scope<'_>) -> Option<Matcher> {
    scope.blocks().find(|block| block.name == "location").and_then(order::matcher)
}

fn readings(state: &State<'_>, pass: &Directive) -> Result<Vec<Reading>, String> {
    let url = state.variables.fill(pass.arg(0))?;
    let location = location(&state.scope);
    let first_group = if let Some(Matcher::Regex(regex)) = &location { regex.split_once('(') } else { None };
    let (origin, uri) = split(&url, first_group.is_some_and(|(_, group)| group.starts_with('/')));
    let Some((before, variable, "")) = environment::around_last(origin) else {
        return Ok(vec![Reading { origin: origin.to_owned(), uri: uri.to_owned(), switch: None }]);
    };
    // The variable at the end of the origin may hold the start of a path.
    let with = |modifier| format!("{before}{}", environment::modified(variable, modifier));
    let takes_uri = is_computed(pass) || matches!(location, Some(Matcher::Prefix(_) | Matcher::Exact(_)));
    if before.ends_with(':') || pass.name == "grpc_pass" || !takes_uri {
        return Ok(vec![Reading { origin: with("no_path"), uri: uri.to_owned(), switch: None }]);
    }
    let path = environment::modified(variable, "path");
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

/// What the backend is asked for.
enum Target {
    AsSent,
    /// Whole segments in place of the location's prefix.
    NewPrefix(String),
    /// A template, in which `{1}` may stand for what follows the location's prefix.
    Whole(String),
}

fn target(state: &State<'_>, pass: &Directive, uri: &str) -> Result<Target, String> {
    if uri == "{request_uri}" {
        return Ok(Target::AsSent);
    }
    if is_computed(pass) && !uri.is_empty() {
        // The URI replaces the whole target, and a final `?` tells berthgate to drop the query too.
        let has_query = uri.contains('?') || uri.contains("{request_uri}");
        return Ok(Target::Whole(if has_query { uri.to_owned() } else { format!("{uri}?") }));
    }
    if uri.is_empty() || state.ignores_uri {
        return Ok(state.target.clone().map_or(Target::AsSent, Target::Whole));
    }
    if uri.contains('?') {
        return Err("berthgate cannot join a query in `proxy_pass` with the rest of the path".to_owned());
    }
    Ok(match (&state.target, location(&state.scope)) {
        (Some(target), Some(Matcher::Prefix(start) | Matcher::Exact(start))) => {
            Target::Whole(format!("{uri}{}", target.strip_prefix(&escapes::path(&start)).unwrap_or(target)))
        }
        (None, Some(Matcher::Exact(_))) => Target::Whole(uri.to_owned()),
        // nginx still decodes the path and merges its slashes.
        (None, Some(Matcher::Prefix(prefix))) if prefix == uri => Target::Whole("{path}".to_owned()),
        (None, Some(Matcher::Prefix(prefix))) if prefix.ends_with('/') && is_segments(uri) => {
            Target::NewPrefix(uri.to_owned())
        }
        (None, Some(Matcher::Prefix(_))) => Target::Whole(format!("{uri}{{1}}")),
        _ => return Err("nginx allows no URI here".to_owned()),
    })
}

fn is_segments(uri: &str) -> bool {
    uri.ends_with('/') && !uri.ends_with("//") && uri.chars().all(|c| c.is_ascii_graphic())
}
