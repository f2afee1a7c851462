//! Servers that answer plain HTTP with nothing but a redirect to the same URL over HTTPS.

use super::notes::Notes;
use super::syntax::{Directive, lists};
use super::words::Variables;
use super::{condition, pattern, script};

/// A directive that redirects so.
pub struct Upgrade<'a> {
    at: &'a Directive,
    is_permanent: bool,
    /// nginx treated a host that the server does not name in another way.
    is_by_name: bool,
}

impl Upgrade<'_> {
    pub fn report(&self, notes: &Notes) {
        if !self.is_permanent {
            notes.changes(self.at, "`redirect_to_https` makes the redirect permanent");
        }
        if self.is_by_name {
            notes.differs(self.at, "`redirect_to_https` sends every host to itself, not only the server's names");
        }
        notes.differs(self.at, "`redirect_to_https` answers GET and HEAD with 301, and other methods with 308");
    }
}

pub fn upgrade(server: &Directive) -> Option<Upgrade<'_>> {
    let names: Vec<_> = server.all("server_name").flat_map(|it| &it.args).map(String::as_str).collect();
    let steps = script::steps(server);
    let Some(first) = steps.first() else {
        let [location] = server.all("location").collect::<Vec<_>>()[..] else { return None };
        let takes_all =
            location.args == ["/"] && !location.children().iter().any(|it| lists("location internal", &it.name));
        return if takes_all { redirect(script::steps(location).first()?, &names) } else { None };
    };
    if first.name != "if" {
        return redirect(first, &names);
    }
    if let ["$scheme", "=", "http"] | ["$scheme", "!=", "https"] = condition::words(first)[..] {
        return redirect(script::steps(first).first()?, &names);
    }
    // Certbot writes an `if` for each name, and then `return 404`.
    let (last, tests) = steps.split_last()?;
    let mut tested = Vec::new();
    let mut found = None;
    for test in tests {
        let ["$host", "=", name] = condition::words(test)[..] else { return None };
        found = Some(redirect(script::steps(test).first()?, &[name]).filter(|it| it.is_permanent)?);
        tested.push(name);
    }
    let ends = last.name == "return" && last.args == ["404"] && names.iter().all(|name| tested.contains(name));
    if ends { Some(Upgrade { is_by_name: true, ..found? }) } else { None }
}

/// `names` are the hosts that the step is meant for.
fn redirect<'a>(step: &'a Directive, names: &[&str]) -> Option<Upgrade<'a>> {
    let (url, is_permanent) = match (step.name.as_str(), step.arg(0)) {
        ("return", "301" | "308") => (step.arg(1).to_owned(), true),
        ("return", "302" | "303" | "307") => (step.arg(1).to_owned(), false),
        ("return", url) => (url.to_owned(), false),
        ("rewrite", regex) if pattern::takes_all(regex) => {
            let group = if regex.contains('/') { "/$1" } else { "$1" };
            let url = if regex.contains('(') { step.arg(1).replace(group, "${uri}") } else { step.arg(1).to_owned() };
            // nginx appends the query unless the replacement ends in `?`. After `$request_uri` it comes twice.
            let url = match url.strip_suffix('?') {
                Some(alone) => alone.to_owned(),
                None if url.ends_with("$request_uri") => url,
                None => url + "$is_args$args",
            };
            (url, step.arg(2) == "permanent")
        }
        _ => return None,
    };
    // With several names, a redirect to one of them changes the host.
    let only =
        if let [only] = names { Some(*only).filter(|name| *name != "_" && !name.contains(['*', '~'])) } else { None };
    let only = only.filter(|name| !name.is_empty() && !name.starts_with('.'));
    let url = Variables::new(only.unwrap_or_default()).fill(&url).ok()?;
    let origin = url.strip_suffix("{request_uri}").or_else(|| url.strip_suffix("{path}?{query}"))?;
    let host = origin.strip_prefix("https://")?;
    let host = host.strip_suffix(":443").unwrap_or(host);
    let is_by_name = only == Some(host);
    (is_by_name || lists("{host} {header.host}", host)).then_some(Upgrade { at: step, is_permanent, is_by_name })
}
