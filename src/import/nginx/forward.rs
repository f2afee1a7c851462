//! `proxy_pass` and `grpc_pass`: which backend gets a request, and with which target.

use super::action::Action;
use super::entry::{self, Matcher};
use super::notes::Notes;
use super::state::State;
use super::syntax::Directive;
use super::upstreams::Upstreams;
use super::{escapes, headers, options, redirects, url};
use crate::import::yaml::{Yaml, bare, field, text};

/// One action, or two where a variable decides whether the URL has a path.
pub fn actions<'a>(
    state: &State<'a>,
    pass: &Directive,
    upstreams: &mut Upstreams,
    notes: &Notes,
) -> Result<Vec<Action<'a>>, String> {
    let module = pass.name.trim_end_matches("_pass");
    let mut actions = Vec::new();
    for reading in url::readings(state, pass)? {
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
    if url::is_computed(pass) && !uri.is_empty() {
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
    Ok(match (&state.target, entry::location(&state.scope)) {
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
