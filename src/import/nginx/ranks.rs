//! Servers in which a prefix holds a variable, so that the longest one is known only when berthgate loads the file.
//!
//! Their prefixes become `path_prefix` routes, which the loader sorts by length behind all regexes.

use super::entry::{self, Entry, Matcher};
use super::notes::Notes;
use super::pattern;
use super::syntax::{Directive, lists};
use crate::import::yaml::OPEN;

/// Gives the entries their ranks, if the server needs that. `late` holds the prefixes that any regex beats.
pub fn assign<'a>(server: &Directive, early: &mut Vec<Entry<'a>>, late: &mut [Entry<'a>], notes: &Notes) {
    let open: Vec<_> = early.iter().chain(&*late).filter(|entry| has_variable(entry)).cloned().collect();
    if open.is_empty() {
        return;
    }
    let locations: Vec<_> = server.descendants().into_iter().filter(|it| it.name == "location").collect();
    let has_regexes = locations.iter().any(|it| matches!(entry::matcher(it), Some(Matcher::Regex(_))));
    let has_nesting = locations.iter().any(|it| it.all("location").next().is_some());
    late.iter_mut().for_each(rank);
    if !has_regexes {
        early.iter_mut().for_each(rank);
    }
    let outranks_regexes = has_regexes && locations.iter().any(|it| it.arg(0).starts_with("^~"));
    if !has_nesting && !outranks_regexes {
        return;
    }
    for entry in open {
        let location = entry.scope.block;
        let why = "its place beside `^~` or nested locations depends on the variable";
        if only_forwards(location) && server.all("location").any(|it| std::ptr::eq(it, location)) {
            notes.changes(location, &format!("{why}, which is taken not to lie inside one of those"));
        } else if let Matcher::Prefix(prefix) = &entry.matcher {
            notes.changes(location, &format!("{why}, so all that it may take is closed with 403"));
            let matcher = Matcher::Regex(format!("^{}", pattern::escape(prefix)));
            early.insert(0, Entry { matcher, closed: true, rank: None, ..entry });
        }
    }
}

fn has_variable(entry: &Entry<'_>) -> bool {
    matches!(&entry.matcher, Matcher::Prefix(prefix) if prefix.contains(OPEN))
}

fn rank(entry: &mut Entry<'_>) {
    if let Matcher::Prefix(prefix) = &entry.matcher {
        entry.rank = Some(prefix.clone());
    }
}

/// Whether no rule is lost if another location takes its requests.
fn only_forwards(location: &Directive) -> bool {
    let is_plain = |it: &Directive| lists("proxy_* grpc_* add_header gzip* access_log *_in_redirect", &it.name);
    !location.arg(0).starts_with("^~") && location.children().iter().all(is_plain)
}
