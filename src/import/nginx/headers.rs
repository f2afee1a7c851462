//! What a route does to the headers of requests and responses.

use super::entry::{self, Matcher};
use super::notes::Notes;
use super::scope::Scope;
use super::state::State;
use super::syntax::{Directive, lists};
use super::words::{self, VARIABLE};
use crate::config::FRAMING;
use crate::import::yaml::{Fields, Yaml, bare, field, list, section, text};

/// What nginx keeps back from a backend's response unasked. It replaces `Date` too, where berthgate keeps a backend's.
const HIDDEN: [&str; 7] = [
    "Server",
    "X-Accel-Buffering",
    "X-Accel-Charset",
    "X-Accel-Expires",
    "X-Accel-Limit-Rate",
    "X-Accel-Redirect",
    "X-Pad",
];

/// The statuses for which `add_header` counts without `always`.
const USUAL_STATUSES: [u16; 10] = [200, 201, 204, 206, 301, 302, 303, 304, 307, 308];

/// The extensions that nginx knows without a `types` block.
const BUILT_IN_TYPES: [(&str, &str); 3] = [("html", "text/html"), ("gif", "image/gif"), ("jpg", "image/jpeg")];

/// `request_headers`. `module` is `proxy` or `grpc`.
pub fn to_backend(state: &State<'_>, module: &str, notes: &Notes) -> Option<(String, Yaml)> {
    let mut variables = state.variables.clone();
    let mut set = Fields::new();
    let mut remove = Vec::new();
    let has_login = state.scope.get("auth_basic").is_some_and(|basic| basic.arg(0) != "off");
    if has_login {
        variables.set("remote_user", Some("{user}".to_owned()));
        // berthgate's login would add it.
        remove.push("X-Amzn-Oidc-Identity");
    }
    for header in state.scope.nearest(&[&format!("{module}_set_header")]) {
        let name = header.arg(0).to_ascii_lowercase();
        let is_passed_on = !name.contains('_') && header.arg(1) == format!("$http_{}", name.replace('-', "_"));
        if name == "upgrade" && header.arg(1).is_empty() {
            notes.changes(header, "left out; berthgate passes WebSockets on every route");
        }
        // The upstream carries `Host`, and berthgate passes WebSockets on unasked.
        if is_passed_on || lists("host upgrade connection", &name) {
            continue;
        }
        if FRAMING.contains(&&*name) {
            notes.changes(header, "left out; berthgate manages this header itself");
            continue;
        }
        match variables.fill(header.arg(1)) {
            Ok(value) if value.is_empty() => remove.push(header.arg(0)),
            Ok(value) => {
                report_escapes(header, &value, notes);
                if misses_twin(header.arg(1), &state.scope) {
                    notes.changes(header, "only a header with hyphens is read, not its twin with underscores");
                }
                join(&mut set, header.arg(0), value);
            }
            // nginx overwrote the client's, so the backend may trust it.
            Err(why) => {
                notes.changes(header, &format!("{} is removed instead; {why}", header.arg(0)));
                remove.push(header.arg(0));
            }
        }
    }
    let mut fields = Fields::new();
    if !state.scope.is("underscores_in_headers", "on") {
        fields.push(field("drop_underscores", bare(true)));
    }
    fields.extend(section("set", set));
    fields.extend(removal(remove));
    section("request_headers", fields)
}

/// Whether the word names a header that nginx would have found as `X_Name` too.
pub fn misses_twin(word: &str, scope: &Scope<'_>) -> bool {
    let has_twin = |found| words::name(&found).strip_prefix("http_").is_some_and(|name| name.contains('_'));
    scope.is("underscores_in_headers", "on") && VARIABLE.captures_iter(word).any(has_twin)
}

/// A header that is given twice becomes one with both values.
fn join(set: &mut Fields, name: &str, value: String) {
    match set.iter_mut().find(|(other, _)| other.eq_ignore_ascii_case(name)) {
        Some((_, Yaml::Text(earlier))) => *earlier += &format!(", {value}"),
        _ => set.push(field(name, text(value))),
    }
}

fn removal(names: Vec<&str>) -> Option<(String, Yaml)> {
    (!names.is_empty()).then(|| field("remove", list(names)))
}

/// nginx puts the decoded path into a value, even a line break.
pub fn report_escapes(at: &Directive, template: &str, notes: &Notes) {
    if template.contains("{path}") || (1..=9).any(|group| template.contains(&format!("{{{group}}}"))) {
        notes.differs(at, "what comes from the path stays escaped, where nginx decoded it");
    }
}

/// `response_headers` for a route that forwards.
pub fn from_backend(state: &State<'_>, module: &str, notes: &Notes) -> Option<(String, Yaml)> {
    let named = |suffix| state.scope.nearest(&[&format!("{module}_{suffix}")]).into_iter().map(|it| it.arg(0));
    let passed: Vec<_> = named("pass_header").collect();
    let hidden = HIDDEN.into_iter().chain(named("hide_header"));
    let remove = hidden.filter(|name| !passed.iter().any(|it| it.eq_ignore_ascii_case(name))).collect();
    with_additions(state, Rules { remove, ..Rules::default() }, notes)
}

/// `response_headers` for a route that answers by itself, without a body.
pub fn of_answer(state: &State<'_>, notes: &Notes) -> Option<(String, Yaml)> {
    with_additions(state, Rules { sets_type: true, ..Rules::default() }, notes)
}

/// `response_headers` for a `return` with a body.
pub fn of_text(state: &State<'_>, at: &Directive, status: u16, notes: &Notes) -> Option<(String, Yaml)> {
    let names_type = |header: &&Directive| {
        header.arg(0).eq_ignore_ascii_case("content-type") && (header.has("always") || USUAL_STATUSES.contains(&status))
    };
    let added = state.scope.nearest(&["add_header"]).into_iter().rfind(names_type);
    let kind = match added.and_then(|header| Some((header, state.variables.fill(header.arg(1)).ok()?))) {
        Some((header, kind)) => {
            notes.differs(header, "it is the only `Content-Type`, where nginx sent its own as well");
            kind
        }
        None => content_type(&state.scope, at, notes).to_owned(),
    };
    with_additions(state, Rules { set: vec![field("Content-Type", text(kind))], ..Rules::default() }, notes)
}

/// nginx goes by the extension in the request's path, and then by `default_type`.
fn content_type<'a>(scope: &Scope<'a>, at: &Directive, notes: &Notes) -> &'a str {
    let location = entry::location(scope);
    let extension = match &location {
        Some(Matcher::Exact(path) | Matcher::Prefix(path)) => path.rsplit_once('.').map_or("", |(_, it)| it),
        _ => "",
    };
    let blocks = scope.nearest(&["types"]);
    let entries = blocks.iter().flat_map(|block| block.children());
    let mut known: Vec<_> = entries.flat_map(|it| it.args.iter().map(|arg| (arg.as_str(), it.name.as_str()))).collect();
    if blocks.is_empty() {
        known.extend(BUILT_IN_TYPES);
    }
    if !known.is_empty() && !matches!(location, Some(Matcher::Exact(_))) {
        notes.differs(at, "`Content-Type` is the same for every path, where nginx went by its extension");
    }
    let by_extension = known.into_iter().rfind(|(it, _)| it.eq_ignore_ascii_case(extension)).map(|(_, kind)| kind);
    by_extension.or(scope.get("default_type").map(|kind| kind.arg(0))).unwrap_or("text/plain")
}

#[derive(Default)]
struct Rules<'a> {
    set: Fields,
    add: Fields,
    remove: Vec<&'a str>,
    /// An answer of berthgate's own takes a `Content-Type` only from `set`.
    sets_type: bool,
}

impl<'a> Rules<'a> {
    fn add(&mut self, name: &'a str, value: String) {
        // nginx keeps only one of each of these.
        let is_single = lists("etag last-modified", &name.to_ascii_lowercase());
        if is_single || (self.sets_type && name.eq_ignore_ascii_case("content-type")) {
            self.set.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
            if value.is_empty() {
                self.remove.push(name);
            } else {
                self.set.push(field(name, text(value)));
            }
            return;
        }
        match self.add.iter_mut().find(|(other, _)| other.eq_ignore_ascii_case(name)) {
            _ if value.is_empty() => {}
            Some((_, Yaml::List(lines))) => lines.push(text(value)),
            Some((_, first)) => *first = Yaml::List(vec![first.clone(), text(value)]),
            None => self.add.push(field(name, text(value))),
        }
    }

    fn fields(self) -> Fields {
        [section("set", self.set), section("add", self.add), removal(self.remove)].into_iter().flatten().collect()
    }
}

/// Adds each `add_header` to the rules that hold for every status.
fn with_additions<'a>(state: &State<'a>, mut always: Rules<'a>, notes: &Notes) -> Option<(String, Yaml)> {
    let has_type = !always.set.is_empty();
    let mut usual = Rules { sets_type: always.sets_type, ..Rules::default() };
    for header in state.scope.nearest(&["add_header"]) {
        let name = header.arg(0).to_ascii_lowercase();
        if lists("connection keep-alive", &name) || (name == "content-length" && header.arg(1) == "0") {
            notes.differs(header, "left out; berthgate writes this header itself");
            continue;
        }
        if FRAMING.contains(&&*name) {
            notes.changes(header, "left out; berthgate manages this header itself");
            continue;
        }
        match state.variables.fill(header.arg(1)) {
            Ok(_) if has_type && name == "content-type" => {}
            Ok(value) => {
                report_escapes(header, &value, notes);
                let rules = if header.arg(2) == "always" { &mut always } else { &mut usual };
                rules.add(header.arg(0), value);
            }
            Err(why) => notes.changes(header, &format!("left out; {why}")),
        }
    }
    let mut fields = always.fields();
    let mut usual = usual.fields();
    if !usual.is_empty() {
        usual.insert(0, field("status", Yaml::List(USUAL_STATUSES.map(bare).into())));
        fields.push(field("by_status", Yaml::List(vec![Yaml::Map(usual)])));
    }
    section("response_headers", fields)
}
