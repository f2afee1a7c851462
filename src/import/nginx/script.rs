//! Runs `set`, `if`, `return` and `rewrite` once for each kind of request that they tell apart.

use super::condition::{self, Facts, Test, When};
use super::notes::Notes;
use super::order::{self, Entry, Matcher};
use super::pattern;
use super::scope::Scope;
use super::syntax::Directive;
use super::words::Variables;
use super::{escapes, headers};
use crate::import::yaml::OPEN;

/// Each `if` can double the routes of a location, and `rewrite … last` can loop.
const MAX_FORKS: usize = 8;

/// What is known of a request at one point of the script.
#[derive(Clone)]
pub struct State<'a> {
    pub scope: Scope<'a>,
    pub when: When,
    /// Other methods get 405.
    pub methods: Option<Vec<String>>,
    pub variables: Variables,
    /// The target, as a template, once it is rewritten.
    pub target: Option<String>,
    /// After `rewrite … break`, nginx ignores the URI of `proxy_pass`.
    pub ignores_uri: bool,
    /// The locations that it has entered, in order.
    pub locations: Vec<Scope<'a>>,
    /// Its path has changed since a location was last looked for.
    is_moving: bool,
    forks: usize,
}

impl<'a> State<'a> {
    pub fn new(scope: Scope<'a>, variables: Variables) -> Self {
        Self {
            scope,
            when: When::default(),
            methods: None,
            variables,
            target: None,
            ignores_uri: false,
            locations: Vec::new(),
            is_moving: false,
            forks: 0,
        }
    }

    /// In nginx each regex that is tried replaces `$1` to `$9`. A location's own is tried after the server's steps.
    fn forget_groups(&mut self, value: Option<String>) {
        if !self.locations.is_empty() {
            (1..=9).for_each(|group| self.variables.set(&group.to_string(), value.clone()));
        }
    }

    /// `target` keeps the client's query unless it has a `?`.
    fn move_to(&mut self, target: String) {
        let path = target.split('?').next().unwrap_or_default();
        for name in ["uri", "document_uri"] {
            self.variables.set(name, Some(path.to_owned()));
        }
        if let Some((_, query)) = target.split_once('?') {
            for name in ["args", "query_string"] {
                self.variables.set(name, Some(query.to_owned()));
            }
        }
        self.target = Some(target);
        self.is_moving = true;
    }
}

pub enum End<'a> {
    /// The location's own handler takes the request.
    Content,
    Return(&'a Directive),
    Redirect {
        at: &'a Directive,
        to: String,
        status: u16,
    },
    Closed,
    /// The location is `internal`.
    Hidden,
}

pub struct Script<'a, 'b> {
    pub entries: &'b [Entry<'a>],
    pub facts: &'b Facts<'b>,
    pub notes: &'b Notes,
    /// The paths that this run is about.
    pub matcher: &'b Matcher,
    /// The `rewrite` whose regex they match. Those that match another one have a run of their own.
    pub chosen: Option<&'a Directive>,
    /// In the order in which their conditions must be tried.
    pub ends: Vec<(State<'a>, End<'a>)>,
}

pub fn steps(block: &Directive) -> Vec<&Directive> {
    block.children().iter().filter(|it| matches!(&*it.name, "set" | "if" | "return" | "rewrite" | "break")).collect()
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

impl<'a> Script<'a, '_> {
    /// Runs the server's steps, and then those of `location`.
    pub fn run(&mut self, mut state: State<'a>, steps: &[&'a Directive], location: Option<&Entry<'a>>) {
        for (at, step) in steps.iter().copied().enumerate() {
            match step.name.as_str() {
                "set" => {
                    let value = state.variables.fill(step.arg(1)).ok();
                    state.variables.set(step.arg(0), value);
                }
                "return" => return self.ends.push((state, End::Return(step))),
                "break" => return self.stop(state, location),
                "rewrite" if self.applies(step, &state) => {
                    return self.rewrite(state, step, &steps[at + 1..], location);
                }
                "rewrite" => state.forget_groups(Some(String::new())),
                "if" => return self.branch(state, step, &steps[at + 1..], location),
                _ => {}
            }
        }
        match location {
            Some(entry) => self.enter(state, entry),
            None => self.ends.push((state, End::Content)),
        }
    }

    /// `break` ends the steps, and keeps a request in its location even if the path has changed.
    fn stop(&mut self, mut state: State<'a>, location: Option<&Entry<'a>>) {
        state.ignores_uri |= state.is_moving;
        let next = if state.locations.is_empty() { location } else { None };
        self.run(state, &[], next);
    }

    fn enter(&mut self, mut state: State<'a>, entry: &Entry<'a>) {
        state.scope = entry.scope.clone();
        state.locations.push(entry.scope.clone());
        state.is_moving = false;
        if entry.closed {
            return self.ends.push((state, End::Closed));
        }
        if let Some(internal) = entry.scope.get("internal")
            && state.target.is_none()
        {
            self.notes.changes(internal, "closed with 404; X-Accel-Redirect and subrequests cannot reach it either");
            return self.ends.push((state, End::Hidden));
        }
        if let (Some(target), Matcher::Regex(regex)) = (&state.target, &entry.matcher) {
            capture(&mut state.variables, regex, Some(&escapes::decoded_path(target)));
        }
        let own = if entry.scope.block.name == "location" { steps(entry.scope.block) } else { Vec::new() };
        let Some(limit) = entry.scope.block.all("limit_except").next() else { return self.run(state, &own, None) };
        if let Some(when) = state.when.and(&spared_methods(limit)) {
            self.run(State { when, ..state.clone() }, &own, None);
        }
        // nginx runs none of the location's steps for the other methods.
        state.scope = state.scope.enter(limit);
        self.ends.push((state, End::Content));
    }

    fn close(&mut self, state: State<'a>, at: &Directive, why: &str) {
        self.notes.changes(at, &format!("{why}, so its requests get 403"));
        self.ends.push((state, End::Closed));
    }

    fn branch(&mut self, mut state: State<'a>, test: &'a Directive, rest: &[&'a Directive], then: Option<&Entry<'a>>) {
        state.forks += 1;
        if state.forks > MAX_FORKS {
            return self.close(state, test, "too many conditions come before this one");
        }
        let outcome = condition::test(test, self.facts, &state.variables);
        if let Test::Request { when, .. } = &outcome
            && when.has_method("GET")
            && !when.has_method("HEAD")
            && let Some(head) = state.when.and(&When::methods(["HEAD".to_owned()]))
            && head != state.when
        {
            self.branch(State { when: head, ..state.clone() }, test, rest, then);
        }
        if condition::words(test).first().is_some_and(|variable| headers::misses_twin(variable, &state.scope)) {
            let why = "berthgate tests only the header with hyphens, not its twin with underscores";
            if matches!(outcome, Test::Request { negated: false, .. }) && may_refuse(test) {
                return self.close(state, test, why);
            }
            self.notes.changes(test, why);
        }
        if condition::words(test).get(1).is_some_and(|operator| operator.contains('~')) {
            state.forget_groups(None);
        }
        let body = [steps(test), rest.to_vec()].concat();
        // The last `if` that holds has the say, and inherits from its location. One in a server has no settings.
        let scope = state.locations.last().map_or_else(|| state.scope.clone(), |location| location.enter(test));
        let mut inside = State { scope, ..state.clone() };
        let holds = match outcome {
            Test::Fixed(holds) => holds,
            Test::File(holds) => {
                self.notes.changes(test, "berthgate looks at no files, so the file is taken to be missing");
                holds
            }
            Test::Request { when, negated } if state.when.and(&when).is_none() => negated,
            Test::Request { when, negated: true } if !when.methods.is_empty() && refuses_method(test, &state) => {
                let known = When::methods(state.methods.take().unwrap_or_default());
                let Some(both) = known.and(&when) else { return self.run(inside, &body, then) };
                if test.children()[0].arg(0) == "444" {
                    self.notes.differs(test, "berthgate answers 405 where nginx hung up");
                }
                state.methods = Some(both.methods);
                false
            }
            Test::Request { when, negated } => {
                if let Some(when) = state.when.and(&when) {
                    let (met, steps) = if negated { (&state, rest) } else { (&inside, &body[..]) };
                    self.run(State { when, ..met.clone() }, steps, then);
                }
                negated
            }
            Test::Unknown if may_refuse(test) => {
                return self.close(state, test, "berthgate cannot test this, and it may be an access rule");
            }
            Test::Unknown => {
                self.notes.changes(test, "left out with its block; berthgate cannot test this");
                test.all("set").for_each(|set| state.variables.set(set.arg(0), None));
                false
            }
        };
        inside.methods.clone_from(&state.methods);
        if holds { self.run(inside, &body, then) } else { self.run(state, rest, then) }
    }

    fn applies(&self, rewrite: &Directive, state: &State<'a>) -> bool {
        let regex = rewrite.arg(0);
        match (&state.target, self.matcher) {
            _ if takes_all(rewrite) || !self.can_match(regex) => true,
            (Some(target), _) => {
                pattern::may_overlap(escapes::decoded_path(target).split(['{', OPEN]).next().unwrap_or_default(), regex)
            }
            (None, Matcher::Exact(path)) => pattern::matches(regex, path),
            (None, _) => self.chosen.is_some_and(|chosen| chosen.arg(0) == rewrite.arg(0)),
        }
    }

    /// Whether the import can tell which of this run's paths a regex takes.
    fn can_match(&self, regex: &str) -> bool {
        let is_hidden = matches!(self.matcher, Matcher::Exact(path) if path.contains(OPEN) || regex.contains(OPEN));
        pattern::takes_all(regex) || (pattern::compile(regex).is_some() && !is_hidden)
    }

    fn rewrite(&mut self, mut state: State<'a>, step: &'a Directive, rest: &[&'a Directive], then: Option<&Entry<'a>>) {
        let target = match self.replacement(&mut state, step) {
            Ok(target) => target,
            Err(why) => return self.close(state, step, &why),
        };
        let flag = step.arg(2);
        if redirects(step) {
            // A final `?` drops the client's query, which otherwise follows the new one.
            let to = match target.strip_suffix('?') {
                Some(alone) => alone.to_owned(),
                None if step.arg(1).contains('?') => target + "&{query}",
                None => target + "?{query}",
            };
            let status = if flag == "permanent" { 301 } else { 302 };
            return self.ends.push((state, End::Redirect { at: step, to, status }));
        }
        if target.starts_with(OPEN) {
            return self.close(state, step, "a variable decides whether it redirects");
        }
        if target.contains("{request_uri}") || step.arg(1).contains("$is_args") {
            return self.close(state, step, "nginx makes the query a part of the path here");
        }
        let target = match target.strip_suffix('?') {
            Some(alone) if alone.contains('?') => alone.to_owned(),
            None if target.contains('?') => target + "&{query}",
            _ => target,
        };
        let next = order::find(self.entries, &target);
        state.move_to(target);
        let breaks = flag == "break" || (flag.is_empty() && rest.first().is_some_and(|next| next.name == "break"));
        match next {
            None if breaks && then.is_none() => self.stop(state, None),
            None => self.close(state, step, "several locations could take the new path"),
            Some(_) if breaks => self.stop(state, next),
            Some(_) => self.run(state, if flag.is_empty() { rest } else { &[] }, next),
        }
    }

    /// The second argument of a `rewrite` as a template. Its groups become variables.
    fn replacement(&self, state: &mut State<'a>, step: &Directive) -> Result<String, String> {
        let regex = step.arg(0);
        if state.target.is_some() {
            return Err("it follows another rewrite".to_owned());
        }
        if !self.can_match(regex) {
            return Err("berthgate lacks its regex syntax, or a variable hides what it matches".to_owned());
        }
        let mut replacement = step.arg(1).to_owned();
        if !redirects(step) {
            // The new path is a decoded one.
            let (path, query) = replacement.split_at(replacement.find('?').unwrap_or(replacement.len()));
            replacement = escapes::path(path) + query;
        }
        match self.matcher {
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
}

fn may_refuse(test: &Directive) -> bool {
    test.children().iter().any(|it| matches!(&*it.name, "return" | "rewrite"))
}

fn redirects(rewrite: &Directive) -> bool {
    let is_url = ["http://", "https://", "$scheme"].iter().any(|start| rewrite.arg(1).starts_with(start));
    is_url || matches!(rewrite.arg(2), "permanent" | "redirect")
}

fn spared_methods(limit_except: &Directive) -> When {
    let mut spared = When::methods(limit_except.args.iter().map(|method| method.to_ascii_uppercase()));
    if spared.has_method("GET") && !spared.has_method("HEAD") {
        spared.methods.push("HEAD".to_owned());
    }
    spared
}

/// Whether `methods` says all that the block does. 444 hangs up, which berthgate never does in place of an answer.
fn refuses_method(test: &Directive, state: &State<'_>) -> bool {
    // berthgate tests a client's address before its method, and nginx after it.
    let has_address_rules = |block: &Directive| {
        block.children().iter().any(|it| it.name == "deny" && it.arg(0) != "all" || it.name == "allow")
    };
    let mut concerned = state.scope.blocks().chain(state.scope.block.descendants());
    matches!(test.children(), [only] if only.name == "return" && (only.args == ["405"] || only.args == ["444"]))
        && !concerned.any(has_address_rules)
}
