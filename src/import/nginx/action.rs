//! What a route does with a request that has come to the end of its script.

use super::condition::When;
use super::logins::Logins;
use super::notes::Notes;
use super::order::{self, Matcher};
use super::scope::Scope;
use super::script::{End, State};
use super::syntax::{Directive, lists};
use super::upstreams::Upstreams;
use super::{access, options, pattern};
use crate::import::yaml::{CLOSE, Fields, OPEN, Yaml, bare, field, list, text};

/// A route without its host and path.
#[derive(PartialEq)]
pub struct Action {
    pub when: When,
    pub fields: Fields,
    /// `rewrite` gives the whole path, in which `{1}` may stand for what follows the location's prefix.
    pub needs_regex: bool,
}

impl Action {
    /// The position of the field that replaces the location's prefix, and what it puts there.
    pub fn new_prefix(&self) -> Option<(usize, &str)> {
        self.fields.iter().enumerate().find_map(|(at, (key, value))| match (key.as_str(), value) {
            ("strip_prefix", _) => Some((at, "/")),
            ("rewrite", Yaml::Text(start)) if !self.needs_regex && !start.contains("{path}") => Some((at, start)),
            _ => None,
        })
    }
}

pub fn respond(status: u16) -> Fields {
    vec![field("respond", Yaml::Map(vec![field("status", bare(status))]))]
}

pub fn redirect(to: String, status: u16) -> Fields {
    vec![field("redirect", Yaml::Map(vec![field("to", text(to)), field("status", bare(status))]))]
}

pub struct Builder<'a> {
    pub upstreams: &'a mut Upstreams,
    pub logins: &'a mut Logins,
    pub notes: &'a Notes,
}

impl Builder<'_> {
    pub fn actions(&mut self, state: &State<'_>, end: End<'_>) -> Vec<Action> {
        // As in nginx, `return` and redirects come before `allow`, `deny`, logins and the other access rules.
        let headers = |fallback| options::response_headers(state, fallback, Vec::new(), self.notes);
        let fields = match end {
            _ if state.scope.get("ssl_verify_client").is_some_and(access::is_guard) => respond(403),
            End::Content => return self.by_method(state),
            End::Closed => return vec![plain(&state.when, respond(403))],
            End::Hidden => return vec![plain(&state.when, respond(404))],
            End::Redirect { to, status } => redirect(to, status).into_iter().chain(headers(Vec::new())).collect(),
            End::Return(directive) => {
                let mut fields = self.answer(state, directive);
                let has_body = directive.args.len() > 1 && fields[0].0 == "respond";
                let kind = if has_body { state.scope.get("default_type") } else { None };
                let kind =
                    kind.map(|kind| kind.arg(0)).filter(|kind| !lists("text/plain application/octet-stream", kind));
                fields.extend(headers(kind.map(|kind| field("Content-Type", text(kind))).into_iter().collect()));
                fields
            }
        };
        vec![plain(&state.when, fields.into_iter().chain(methods(state)).collect())]
    }

    fn answer(&self, state: &State<'_>, directive: &Directive) -> Fields {
        let (status, word) = match directive.arg(0).parse() {
            Ok(status) => (status, directive.arg(1)),
            Err(_) => (302, directive.arg(0)),
        };
        match (status, state.variables.fill(word)) {
            (444, _) => {
                self.notes.harmless(directive, "berthgate answers 403 where nginx hung up");
                respond(403)
            }
            (_, Err(why)) => self.missing(directive, &why),
            (_, Ok(body)) if body.is_empty() => respond(status),
            (301..=303 | 307 | 308, Ok(to)) => redirect(to, status),
            (_, Ok(body)) => {
                vec![field("respond", Yaml::Map(vec![field("status", bare(status)), field("body", text(body))]))]
            }
        }
    }

    fn missing(&self, at: &Directive, why: &str) -> Fields {
        self.notes.changes(at, &format!("its requests get 501; {why}"));
        respond(501)
    }

    fn by_method(&mut self, state: &State<'_>) -> Vec<Action> {
        let location = state.scope.blocks().find(|block| block.name == "location");
        let Some(limit) = location.and_then(|location| location.all("limit_except").next()) else {
            return vec![self.content(state, &state.scope, &state.when)];
        };
        let spared = state.when.and(&When::methods(limit.args.iter().map(|method| method.to_ascii_uppercase())));
        let mut actions = Vec::from_iter(spared.map(|when| self.content(state, &state.scope, &when)));
        actions.push(self.content(state, &state.scope.enter(limit), &state.when));
        actions
    }

    /// A route's address rules and login, or `None` if nobody gets in.
    fn rules(&mut self, scope: &Scope<'_>) -> Option<Fields> {
        let login = self.logins.rule(scope, self.notes);
        Some([access::rules(scope, self.notes)?, login?].concat())
    }

    /// `guarded` is the scope whose access rules count.
    fn content(&mut self, state: &State<'_>, guarded: &Scope<'_>, when: &When) -> Action {
        let Some(rules) = self.rules(guarded) else {
            return plain(when, respond(403).into_iter().chain(methods(state)).collect());
        };
        // Handlers are not inherited, except by an `if` from its location.
        let depth = state.scope.blocks().take_while(|block| block.name == "if").count() + 1;
        let own: Vec<_> = state.scope.blocks().take(depth).flat_map(Directive::children).collect();
        let find = |names| own.iter().copied().find(|it| lists(names, &it.name));
        let mut action = plain(when, Fields::new());
        if let Some(files) = find("try_files") {
            let fallback = files.args.last().map_or("", String::as_str);
            let server = state.scope.blocks().find(|block| block.name == "server");
            let named = server.and_then(|server| server.all("location").find(|it| it.arg(0) == fallback));
            let mut keeps_rules = |named| {
                rules.is_empty() || self.rules(&state.scope.within("server").enter(named)).as_ref() == Some(&rules)
            };
            match named.filter(|named| fallback.starts_with('@') && is_plain_proxy(named) && keeps_rules(*named)) {
                Some(named) => {
                    self.notes.changes(files, &format!("berthgate serves no files, so all goes to {fallback}"));
                    let mut state = state.clone();
                    state.scope = state.scope.within("server").enter(named);
                    return self.content(&state, &state.scope, when);
                }
                None => action.fields = self.missing(files, "berthgate serves no files"),
            }
        } else if let Some(pass) = find("proxy_pass grpc_pass") {
            if let Err(why) = self.forward(state, pass, &mut action) {
                action.fields = self.missing(pass, &why);
            }
        } else if let Some(handler) = find("*_pass stub_status content_by_lua* js_content empty_gif") {
            action.fields = self.missing(handler, "berthgate forwards only HTTP and gRPC");
        } else if state.scope.get("root").or(state.scope.get("alias")).is_some() {
            action.fields = self.missing(state.scope.block, "berthgate serves no files");
        } else {
            action.fields = respond(404);
        }
        action.fields.extend(methods(state).into_iter().chain(rules));
        action
    }

    fn forward(&mut self, state: &State<'_>, pass: &Directive, action: &mut Action) -> Result<(), String> {
        let url = state.variables.fill(pass.arg(0))?;
        let location = state.scope.blocks().find(|block| block.name == "location").and_then(order::matcher);
        let first_group = if let Some(Matcher::Regex(regex)) = &location { regex.split_once('(') } else { None };
        let (origin, uri) = split(&url, first_group.is_some_and(|(_, group)| group.starts_with('/')));
        let name = self.upstreams.add(origin, pass, state, self.notes)?;
        let target = match (&state.target, location) {
            (target, _) if uri.is_empty() => target.clone(),
            // With a variable anywhere in it, the URI replaces the whole target, query and all.
            (Some(target), _) if pass.arg(0).contains('$') && !pass.arg(0).contains("$request_uri") => {
                Some(uri.replace("{path}", target))
            }
            _ if pass.arg(0).contains('$') => {
                if !uri.contains('?') && !uri.contains("{query}") {
                    self.notes.changes(pass, "the backend gets the client's query, which nginx dropped");
                }
                Some(uri.to_owned())
            }
            (Some(target), _) if state.broke => Some(target.clone()),
            (Some(target), Some(Matcher::Prefix(start) | Matcher::Exact(start))) => {
                Some(format!("{uri}{}", target.strip_prefix(&start).unwrap_or(target)))
            }
            (None, Some(Matcher::Exact(_))) => Some(uri.to_owned()),
            (None, Some(Matcher::Prefix(prefix))) if prefix == uri => None,
            (None, Some(Matcher::Prefix(prefix))) if prefix.ends_with('/') && uri.ends_with('/') => {
                action.fields.push(if uri == "/" {
                    field("strip_prefix", bare(true))
                } else {
                    field("rewrite", text(uri))
                });
                None
            }
            (None, Some(Matcher::Prefix(_))) => Some(format!("{uri}{{1}}")),
            _ => return Err("nginx allows no URI here".to_owned()),
        };
        action.fields.insert(0, field("upstream", text(name)));
        let target = target.filter(|target| !lists("{path} {path}{query} {path}?{query}", target));
        action.needs_regex = target.as_ref().is_some_and(|target| !target.contains("{path}"));
        action.fields.extend(target.map(|target| field("rewrite", text(pattern::encode(&target)))));
        action.fields.extend(options::forwarding(state, pass.name.trim_end_matches("_pass"), self.notes));
        Ok(())
    }
}

fn plain(when: &When, fields: Fields) -> Action {
    Action { when: when.clone(), fields, needs_regex: false }
}

fn methods(state: &State<'_>) -> Option<(String, Yaml)> {
    state.methods.as_ref().map(|methods| field("methods", list(methods)))
}

fn is_plain_proxy(location: &Directive) -> bool {
    !location.children().iter().any(|it| lists("try_files set if return rewrite limit_except", &it.name))
}

/// Cuts a URL where its path starts. A slash in a variable's default does not count.
fn split(url: &str, group_is_path: bool) -> (&str, &str) {
    let mut in_variable = false;
    let end = url.char_indices().find(|(at, c)| {
        in_variable = (in_variable || *c == OPEN) && *c != CLOSE;
        let (before, rest) = url.split_at(*at);
        let is_scheme = (before.ends_with(':') && rest.starts_with("//")) || before.ends_with(":/");
        !in_variable
            && ((*c == '/' && !is_scheme) || rest.starts_with("{path}") || (group_is_path && rest.starts_with("{1}")))
    });
    url.split_at(end.map_or(url.len(), |(at, _)| at))
}
