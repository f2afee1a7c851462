//! What a route does with a request that has come to the end of its script.

use super::action::{Action, respond};
use super::clients::Clients;
use super::logins::Logins;
use super::notes::Notes;
use super::scope::Scope;
use super::script::End;
use super::state::State;
use super::syntax::{Directive, lists};
use super::upstreams::Upstreams;
use super::{access, forward, headers, options, redirects};
use crate::import::yaml::{Fields, OPEN, Yaml, bare, field, list, text};

pub struct Builder<'a> {
    pub upstreams: &'a mut Upstreams,
    pub logins: &'a mut Logins,
    pub clients: &'a Clients,
    pub notes: &'a Notes,
}

impl Builder<'_> {
    pub fn actions<'a>(&mut self, state: &State<'a>, end: End<'a>) -> Vec<Action<'a>> {
        let only = |fields| vec![Action::new(state, fields)];
        // As in nginx, `return` and redirects come before `allow`, `deny`, logins and the other access rules.
        let mut actions = match end {
            _ if state.scope.get("ssl_verify_client").is_some_and(access::is_guard) => only(respond(403)),
            End::Content => self.content(state, None),
            End::Closed => only(respond(403)),
            End::Hidden => only(self.bare_answer(state, 404)),
            End::Redirect { at, to, status } => only(self.redirect(state, at, to, status)),
            End::Return(directive) => only(self.answer(state, directive)),
        };
        for action in &mut actions {
            action.fields.extend(options::max_body(&state.locations, self.notes));
            if let Some(methods) = &state.methods {
                action.fields.push(field("methods", list(methods)));
            }
        }
        actions
    }

    fn bare_answer(&self, state: &State<'_>, status: u16) -> Fields {
        respond(status).into_iter().chain(headers::of_answer(state, self.notes)).collect()
    }

    fn redirect(&self, state: &State<'_>, at: &Directive, to: String, status: u16) -> Fields {
        redirects::report_relative(at, &to, self.notes);
        headers::report_escapes(at, &to, self.notes);
        let redirect = field("redirect", Yaml::Map(vec![field("to", text(to)), field("status", bare(status))]));
        [redirect].into_iter().chain(headers::of_answer(state, self.notes)).collect()
    }

    fn answer(&self, state: &State<'_>, directive: &Directive) -> Fields {
        let (status, word) = match directive.arg(0).parse() {
            Ok(status) => (status, directive.arg(1)),
            Err(_) if directive.arg(0).starts_with(OPEN) => {
                self.notes.changes(directive, "its requests get 403; write the status in place of the variable");
                return respond(403);
            }
            Err(_) => (302, directive.arg(0)),
        };
        match (status, state.variables.fill(word)) {
            (408 | 444 | 499, _) if word.is_empty() => {
                self.notes.differs(directive, "berthgate answers 403 where nginx hung up");
                self.bare_answer(state, 403)
            }
            // These are nginx's own names for kinds of 400.
            (494..=497, _) if word.is_empty() => self.bare_answer(state, 400),
            (_, Err(why)) => self.missing(directive, &why),
            (_, Ok(body)) if body.is_empty() => self.bare_answer(state, status),
            (301..=303 | 307 | 308, Ok(to)) => self.redirect(state, directive, to, status),
            (_, Ok(body)) => {
                headers::report_escapes(directive, &body, self.notes);
                let respond = Yaml::Map(vec![field("status", bare(status)), field("body", text(body))]);
                let headers = headers::of_text(state, directive, status, self.notes);
                [field("respond", respond)].into_iter().chain(headers).collect()
            }
        }
    }

    fn missing(&self, at: &Directive, why: &str) -> Fields {
        self.notes.changes(at, &format!("its requests get 501; {why}"));
        respond(501)
    }

    /// A route's address rules and login, or `None` if nobody gets in.
    fn rules(&mut self, scope: &Scope<'_>) -> Option<Fields> {
        let login = self.logins.rule(scope, self.notes);
        Some([access::rules(scope, self.clients, self.notes)?, login?].concat())
    }

    /// `earlier` is the location whose `try_files` led here.
    fn content<'a>(&mut self, state: &State<'a>, earlier: Option<&Scope<'a>>) -> Vec<Action<'a>> {
        let Some(mut rules) = self.rules(&state.scope) else {
            return vec![Action::new(state, self.bare_answer(state, 403))];
        };
        // nginx counts a request once, in the first location that has a limit.
        let first_limit = earlier.and_then(|scope| options::rate_limit(scope, self.notes));
        let limit = first_limit.or_else(|| options::rate_limit(&state.scope, self.notes));
        // Handlers are not inherited, except from a location by its `if` and `limit_except`. `try_files` never is.
        let depth = state.scope.blocks().take_while(|block| lists("if limit_except", &block.name)).count() + 1;
        let own: Vec<_> = state.scope.blocks().take(depth).flat_map(Directive::children).collect();
        let find = |names| own.iter().copied().find(|it| lists(names, &it.name));
        let only = |fields| vec![Action::new(state, fields)];
        let mut actions = if let Some(files) = state.scope.block.all("try_files").next() {
            if let Some(named) = self.fallback(&state.scope, files, &rules) {
                let mut inside = state.clone();
                inside.scope = named;
                return self.content(&inside, Some(&state.scope));
            }
            only(self.missing(files, "berthgate serves no files"))
        } else if let Some(pass) = find("proxy_pass grpc_pass") {
            forward::actions(state, pass, self.upstreams, self.notes)
                .unwrap_or_else(|why| only(self.missing(pass, &why)))
        } else if let Some(handler) = find("*_pass stub_status content_by_lua* js_content empty_gif") {
            only(self.missing(handler, "berthgate forwards only HTTP and gRPC"))
        } else if state.scope.get("root").or(state.scope.get("alias")).is_some() {
            only(self.missing(state.scope.block, "berthgate serves no files"))
        } else {
            // nginx's file server refuses other methods before it finds no file, but after a login.
            if state.methods.is_none() && !rules.iter().any(|(key, _)| key == "auth") {
                rules.push(field("methods", list(["GET", "POST"])));
            }
            only(self.bare_answer(state, 404))
        };
        for action in &mut actions {
            action.fields.extend(rules.clone());
            if let Some(limit) = &limit {
                action.fields.push(limit.field.clone());
                action.limit = Some(limit.source);
            }
        }
        actions
    }

    /// The named location that takes all that `try_files` finds no file for, if no access rule is lost on the way.
    fn fallback<'a>(&mut self, scope: &Scope<'a>, files: &Directive, rules: &Fields) -> Option<Scope<'a>> {
        let name = files.args.last().filter(|name| name.starts_with('@'))?;
        let server = scope.within("server");
        let named = server.enter(server.block.all("location").find(|it| it.arg(0) == name)?);
        let is_scripted = |it: &Directive| lists("try_files set if return rewrite limit_except", &it.name);
        if named.block.children().iter().any(is_scripted) {
            return None;
        }
        if !rules.is_empty() && self.rules(&named).as_ref() != Some(rules) {
            return None;
        }
        let limit = |scope: &Scope<'a>| options::max_body(std::slice::from_ref(scope), self.notes);
        // These two names are the usual way to say that no file is meant.
        if !files.args.iter().all(|file| file == name || lists("/dev/null /nonexistent", file)) {
            self.notes.changes(files, &format!("berthgate serves no files, so all goes to {name}"));
        } else if limit(scope) != limit(&named) {
            self.notes.changes(files, &format!("a chunked body now has this location's limit, not that of {name}"));
        } else if headers_of_errors(scope) != headers_of_errors(&named) {
            self.notes.changes(files, &format!("what this location refuses now gets the `add_header` of {name}"));
        }
        Some(named)
    }
}

fn headers_of_errors<'a>(scope: &Scope<'a>) -> Vec<&'a [String]> {
    scope.nearest(&["add_header"]).into_iter().filter(|it| it.has("always")).map(|it| &it.args[..]).collect()
}
