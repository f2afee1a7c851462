//! Runs `set`, `if`, `return` and `rewrite` once for each kind of request that they tell apart.

use super::condition::{self, Facts, Test, When};
use super::entry::{Entry, Matcher};
use super::notes::Notes;
use super::order;
use super::rewrite::{self, Rewritten};
use super::state::State;
use super::syntax::Directive;
use super::{escapes, headers};

/// Each `if` can double the routes of a location, and `rewrite … last` can loop.
const MAX_FORKS: usize = 8;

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
                "rewrite" if rewrite::applies(step, &state, self.matcher, self.chosen) => {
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
            rewrite::capture(&mut state.variables, regex, Some(&escapes::decoded_path(target)));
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

    fn rewrite(&mut self, mut state: State<'a>, step: &'a Directive, rest: &[&'a Directive], then: Option<&Entry<'a>>) {
        let target = match rewrite::run(step, &mut state, self.matcher) {
            Ok(Rewritten::Target(target)) => target,
            Ok(Rewritten::Redirect { to, status }) => {
                return self.ends.push((state, End::Redirect { at: step, to, status }));
            }
            Err(why) => return self.close(state, step, &why),
        };
        let flag = step.arg(2);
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
}

fn may_refuse(test: &Directive) -> bool {
    test.children().iter().any(|it| matches!(&*it.name, "return" | "rewrite"))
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
    let is_bare_refusal =
        matches!(test.children(), [only] if only.name == "return" && (only.args == ["405"] || only.args == ["444"]));
    // berthgate tests a client's address before its method, and nginx after it.
    let is_address_rule = |it: &Directive| it.name == "allow" || (it.name == "deny" && it.arg(0) != "all");
    let inside = state.scope.block.descendants();
    let has_address_rules =
        state.scope.blocks().flat_map(Directive::children).chain(inside.iter().copied()).any(is_address_rule);
    // The 405 would get the headers of the block that serves the other methods.
    let has_other_headers = inside.iter().any(|block| block.all("add_header").next().is_some());
    is_bare_refusal && !has_address_rules && !has_other_headers
}
