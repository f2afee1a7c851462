//! Runs `set`, `if`, `return` and `rewrite` once for each kind of request that they tell apart.

use super::condition::{self, Facts, Test, When};
use super::notes::Notes;
use super::order::{self, Entry, Matcher};
use super::pattern;
use super::scope::Scope;
use super::syntax::Directive;
use super::words::Variables;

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
    pub broke: bool,
    forks: usize,
}

impl<'a> State<'a> {
    pub fn new(scope: Scope<'a>, variables: Variables) -> Self {
        Self { scope, when: When::default(), methods: None, variables, target: None, broke: false, forks: 0 }
    }
}

pub enum End<'a> {
    /// The location's own handler takes the request.
    Content,
    Return(&'a Directive),
    Redirect {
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

/// Gives `$1` and named groups their values: the text for an exact path, else placeholders.
pub fn capture(variables: &mut Variables, regex: &str, path: Option<&str>) {
    (1..=9).for_each(|at| variables.set(&at.to_string(), Some(String::new())));
    let Some(regex) = pattern::compile(regex) else { return };
    let found = path.and_then(|path| regex.captures(path.as_bytes()));
    for (at, name) in regex.capture_names().enumerate().take(10).skip(1) {
        let value = match &found {
            Some(found) => String::from_utf8_lossy(found.get(at).map_or(&[], |it| it.as_bytes())).into_owned(),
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
                "break" => break,
                "rewrite" if self.applies(step, &state) => {
                    return self.rewrite(state, step, &steps[at + 1..], location);
                }
                "if" => return self.branch(state, step, &steps[at + 1..], location),
                _ => {}
            }
        }
        match location {
            Some(entry) => self.enter(state, entry),
            None => self.ends.push((state, End::Content)),
        }
    }

    fn enter(&mut self, mut state: State<'a>, entry: &Entry<'a>) {
        state.scope = entry.scope.clone();
        if entry.closed {
            return self.ends.push((state, End::Closed));
        }
        if let Some(internal) = entry.scope.get("internal")
            && state.target.is_none()
        {
            self.notes.changes(internal, "closed with 404; X-Accel-Redirect and subrequests cannot reach it either");
            return self.ends.push((state, End::Hidden));
        }
        let own = if entry.scope.block.name == "location" { steps(entry.scope.block) } else { Vec::new() };
        self.run(state, &own, None);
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
        let body = [steps(test), rest.to_vec()].concat();
        let mut inside = State { scope: state.scope.enter(test), ..state.clone() };
        let holds = match condition::test(test, self.facts) {
            Test::Fixed(holds) => holds,
            Test::File(holds) => {
                self.notes.changes(test, "berthgate looks at no files, so the file is taken to be missing");
                holds
            }
            Test::Request { when, negated: true } if !when.methods.is_empty() && refuses_method(test) => {
                let known = When::methods(state.methods.take().unwrap_or_default());
                let Some(both) = known.and(&when) else { return self.run(inside, &body, then) };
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
            Test::Unknown if test.children().iter().any(|it| matches!(&*it.name, "return" | "rewrite")) => {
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
        let regex = pattern::encode(rewrite.arg(0));
        match (&state.target, self.matcher) {
            _ if pattern::takes_all(&regex) || pattern::compile(&regex).is_none() => true,
            (Some(target), _) => pattern::may_overlap(target.split(['{', '?']).next().unwrap_or_default(), &regex),
            (None, Matcher::Exact(path)) => pattern::matches(&regex, path),
            (None, _) => self.chosen.is_some_and(|chosen| chosen.arg(0) == rewrite.arg(0)),
        }
    }

    fn rewrite(&mut self, mut state: State<'a>, step: &'a Directive, rest: &[&'a Directive], then: Option<&Entry<'a>>) {
        let regex = pattern::encode(step.arg(0));
        let mut replacement = step.arg(1).to_owned();
        if state.target.is_some() || pattern::compile(&regex).is_none() {
            return self.close(state, step, "it follows another rewrite, or berthgate lacks its regex syntax");
        }
        if let Matcher::Exact(path) = self.matcher {
            capture(&mut state.variables, &regex, Some(path));
        } else if !pattern::takes_all(&regex) {
            capture(&mut state.variables, &regex, None);
        } else {
            // The route's own regex may have other groups, but the whole path needs none.
            replacement = replacement.replace(if regex.contains('/') { "/$1" } else { "$1" }, "${uri}");
            state.variables.set("1", None);
        }
        let target = match state.variables.fill(&replacement) {
            Ok(target) => target,
            Err(why) => return self.close(state, step, &why),
        };
        let flag = step.arg(2);
        let is_url = ["http://", "https://", "{scheme}"].iter().any(|start| target.starts_with(start));
        let redirects = is_url || flag == "permanent" || flag == "redirect";
        // A final `?` drops the client's query, which otherwise follows the new one.
        let target = match target.strip_suffix('?') {
            Some(alone) if redirects || alone.contains('?') => alone.to_owned(),
            Some(alone) => {
                self.notes.changes(step, "the backend gets the client's query, which nginx dropped");
                alone.to_owned()
            }
            None if target.contains('?') => target + "&{query}",
            None if redirects && !target.contains("{query}") => target + "?{query}",
            None => target,
        };
        if redirects {
            let status = if flag == "permanent" { 301 } else { 302 };
            return self.ends.push((state, End::Redirect { to: target, status }));
        }
        let breaks_next = flag.is_empty() && rest.first().is_some_and(|next| next.name == "break");
        state.broke = (flag == "break" || breaks_next) && then.is_none();
        let next = order::find(self.entries, &target);
        state.target = Some(target);
        match next {
            _ if state.broke => self.ends.push((state, End::Content)),
            Some(next) => self.run(state, if flag.is_empty() { rest } else { &[] }, Some(next)),
            None => self.close(state, step, "several locations could take the new path"),
        }
    }
}

/// Whether `methods` says all that the block does. 444 hangs up, which berthgate never does in place of an answer.
fn refuses_method(test: &Directive) -> bool {
    matches!(test.children(), [only] if only.name == "return" && matches!(only.arg(0), "405" | "444"))
}
