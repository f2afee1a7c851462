//! Reports the tagged routes that take requests away from another's guard, or that an `overlay` leaves nothing.
//!
//! Without `discovery.owners` the first is allowed, since a public path on a private host is often meant.

use std::collections::HashMap;

use super::index::PathForm;
use super::owners::Ownership;
use super::route::{Route, Target};
use super::table::Table;
use crate::config::{self, Cidr, Host};
use crate::http::{path, readings};
use crate::telemetry::Problem;

/// One target of a route, on one of its hosts.
struct Place<'a> {
    route: &'a Route,
    target: &'a Target,
    /// `None` for every host.
    host: Option<&'a Host>,
    paths: Paths,
}

/// As a lenient backend reads them. Of two that match on one host, the greater kind is tried first.
enum Paths {
    Prefix(String),
    /// With the text that every match starts with.
    Regex(String),
    Exact(String),
}

pub fn problems(table: &Table, ownership: &Ownership<'_>) -> Vec<Problem> {
    // Every tagged route has the guards of `defaults`.
    let defaults = table.config.defaults.plain().0;
    let mut guarded = HashMap::<_, Vec<_>>::new();
    let mut overlays = HashMap::<_, Vec<_>>::new();
    for route in &table.routes {
        if route.spec().overlay {
            places(route).for_each(|place| overlays.entry(key(place.host)).or_default().push(place));
        } else if route.targets.iter().any(|target| lost_guard(route, &target.rules, &defaults).is_some()) {
            places(route).for_each(|place| guarded.entry(key(place.host)).or_default().push(place));
        }
    }
    let mut problems = Vec::new();
    if guarded.is_empty() && overlays.is_empty() {
        return problems;
    }
    for place in table.routes.iter().flat_map(|route| places(route)) {
        let (Some(service), Some(host)) = (&place.target.service, place.host) else { continue };
        let suffixes = host.as_str().match_indices('.').map(|(at, _)| &host.as_str()[at..]);
        let keys: Vec<_> = [host.as_str()].into_iter().chain(suffixes).chain([key(None)]).collect();
        let mut overlays = keys.iter().filter_map(|key| overlays.get(key)).flatten();
        let mut guarded = keys.iter().filter_map(|key| guarded.get(key)).flatten();
        let message = if let Some(overlay) = overlays.find(|overlay| hides(overlay, &place)) {
            let path = place.route.spec().path_label();
            Some(format!(
                "{host} {path} gets no request, since it lies within the overlay route {}; choose another path",
                overlay.route.name
            ))
        } else if ownership.covers(host) {
            None
        } else {
            guarded.find_map(|guarded| exposure(table, guarded, &place, host))
        };
        problems.extend(message.map(|message| Problem::new(service, message)));
    }
    problems
}

fn key(host: Option<&Host>) -> &str {
    host.map_or("*", |host| host.suffix().unwrap_or(host.as_str()))
}

/// Only those that get traffic.
fn places(route: &Route) -> impl Iterator<Item = Place<'_>> {
    let hosts = route.hosts.iter().map(Some).chain(route.hosts.is_empty().then_some(None));
    hosts.flat_map(move |host| {
        let targets = route.targets.iter().filter(|target| target.weight > 0);
        targets.map(move |target| Place { route, target, host, paths: Paths::of(&target.rules) })
    })
}

/// Whether `overlay` keeps every request from `tagged`.
fn hides(overlay: &Place<'_>, tagged: &Place<'_>) -> bool {
    let holds_all = match (&overlay.paths, &tagged.paths) {
        (Paths::Prefix(outer), Paths::Prefix(inner) | Paths::Exact(inner)) => path::is_under(inner, outer),
        (Paths::Exact(outer), Paths::Exact(inner)) => outer == inner,
        _ => false,
    };
    if !holds_all {
        return false;
    }
    let claimed = tagged.route.spec().path_exact.as_deref().or(tagged.route.spec().path.as_deref()).unwrap_or("/");
    // A redirect keeps only its own spelling.
    let holds_spelling =
        overlay.route.spec().redirect.is_none() || overlay.route.matches_path(claimed, PathForm::Matched);
    holds_spelling && overlay.route.spec().when.is_none()
}

/// What to say if `tagged` takes requests that `guarded` would have judged.
fn exposure(table: &Table, guarded: &Place<'_>, tagged: &Place<'_>, host: &Host) -> Option<String> {
    let rules = &*tagged.target.rules;
    if guarded.target.service == tagged.target.service || rules.refuses_all() {
        return None;
    }
    let same_host = guarded.host == Some(host) && guarded.route.attributes.alias.is_none();
    if same_host && rank(tagged) < rank(guarded) {
        return None;
    }
    let sample = common_path(guarded, tagged)?;
    let guard = lost_guard(guarded.route, &guarded.target.rules, rules)?;
    // Whoever set the guard may have opened these paths already.
    let is_the_guardians = |route: &Route| {
        route.spec().when.is_none()
            && route.targets.iter().all(|target| target.service.is_none() || target.service == guarded.target.service)
    };
    let instead =
        table.find(host.as_str(), &sample, |route| std::ptr::eq(route, guarded.route) || is_the_guardians(route));
    if instead.is_some_and(|route| route.exactness(host.as_str()) > guarded.route.exactness(host.as_str())) {
        return None;
    }

    let guardian = guarded.target.service.as_ref().unwrap_or(&guarded.route.name);
    let path = rules.path_label();
    let what = if !same_host {
        format!("this service takes {host} {path} out from under the guarded route {guardian}")
    } else if std::ptr::eq(guarded.route, tagged.route) {
        format!("the guarded host {host} has an open share: this service's weight takes {path} from {guardian}")
    } else if rules.when.is_some() {
        format!("the guarded host {host} has an open path: this service's `when` takes {path} from {guardian}")
    } else {
        format!("the guarded host {host} has an open path: this service takes {path} from {guardian}")
    };
    Some(format!("{what}, without its {guard}; add that guard, or say in discovery.owners who may claim {host}"))
}

/// The first guard of `guarded` that `other` does not keep.
fn lost_guard(route: &Route, guarded: &config::Route, other: &config::Route) -> Option<&'static str> {
    let lies_within = |inner: &[Cidr], outer: &[Cidr]| inner.iter().all(|a| outer.iter().any(|b| b.0.contains(&a.0)));
    let widens_allow = match (&guarded.allow, &other.allow) {
        (None, _) => false,
        // A named route is opened with 0.0.0.0/0.
        (Some(outer), _) if outer.iter().any(|network| network.0.prefix_len() == 0) => false,
        (Some(outer), Some(inner)) => !lies_within(inner, outer),
        (Some(_), None) => true,
    };
    let status = guarded.respond.as_ref().and_then(|respond| respond.status);
    if guarded.login().is_some() && guarded.login() != other.login() {
        Some("login")
    } else if widens_allow {
        Some("`allow`")
    } else if !lies_within(guarded.deny.as_deref().unwrap_or_default(), other.deny.as_deref().unwrap_or_default()) {
        Some("`deny`")
    } else if route.attributes.signed_cookie.as_ref().is_some_and(|cookie| !cookie.listeners.is_empty()) {
        Some("cookie")
    } else if matches!(status, Some(401 | 403)) && guarded.path_label() != "/" {
        // For all paths, it is the answer for hosts that nobody has claimed.
        Some("refusal")
    } else {
        None
    }
}

/// On one host, the greater is tried first.
fn rank(place: &Place<'_>) -> (u8, usize, bool) {
    let has_conditions = place.route.spec().when.is_some();
    match &place.paths {
        Paths::Prefix(prefix) => (0, prefix.len(), has_conditions),
        // The oldest goes first, which may be either.
        Paths::Regex(_) => (1, 0, false),
        Paths::Exact(_) => (2, 0, has_conditions),
    }
}

/// A path that both take. Of a regex only the start is known, so there it is one that both may take.
fn common_path(a: &Place<'_>, b: &Place<'_>) -> Option<String> {
    // No route names a path with `*`, so this stands for all that lies below.
    let below = |prefix: &str| format!("{}/*", prefix.trim_end_matches('/'));
    match (&a.paths, &b.paths) {
        (Paths::Exact(exact), Paths::Exact(other)) if exact == other => Some(exact.clone()),
        (Paths::Exact(exact), Paths::Prefix(prefix)) if path::is_under(exact, prefix) => Some(exact.clone()),
        (Paths::Exact(exact), Paths::Regex(_)) => {
            let as_written = a.route.spec().path_exact.as_deref()?;
            let is_matched = [exact, as_written].iter().any(|path| b.route.matches_path(path, PathForm::Matched));
            is_matched.then(|| exact.clone())
        }
        (Paths::Exact(_), _) => None,
        (Paths::Prefix(outer), Paths::Prefix(inner)) if path::is_under(inner, outer) => Some(below(inner)),
        (Paths::Prefix(inner), Paths::Prefix(outer)) if path::is_under(inner, outer) => Some(below(inner)),
        (Paths::Prefix(_), Paths::Prefix(_)) => None,
        (Paths::Regex(start), Paths::Prefix(other) | Paths::Regex(other)) => {
            let (shorter, longer) = if start.len() < other.len() { (start, other) } else { (other, start) };
            longer.starts_with(shorter).then(|| below(longer))
        }
        (Paths::Prefix(_) | Paths::Regex(_), _) => common_path(b, a),
    }
}

impl Paths {
    fn of(spec: &config::Route) -> Self {
        let lenient = |spelt: &str| format!("/{}", readings::folded(path::decoded(spelt).trim_matches('/')));
        match (&spec.path_exact, &spec.path_regex) {
            (Some(exact), _) => Self::Exact(lenient(exact)),
            (_, Some(pattern)) => Self::Regex(lenient(literal_start(pattern.0.as_str()))),
            _ => Self::Prefix(lenient(spec.path.as_deref().unwrap_or("/"))),
        }
    }
}

/// `/api/v` for `^/api/v[0-9]`. Empty if a match can start with anything.
fn literal_start(regex: &str) -> &str {
    let Some(anchored) = regex.strip_prefix('^') else { return "" };
    if regex.contains('|') {
        return "";
    }
    let end = anchored.find(|c: char| !c.is_ascii_alphanumeric() && !"/_-".contains(c)).unwrap_or(anchored.len());
    let last_is_optional = anchored[end..].starts_with(['?', '*', '{']);
    &anchored[..if last_is_optional { end.saturating_sub(1) } else { end }]
}
