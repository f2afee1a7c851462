//! An nginx configuration into routes that decide as nginx did. Where they cannot, they refuse and a note says so.

mod access;
mod action;
mod arrange;
mod audit;
mod condition;
mod hosts;
mod https;
mod include;
mod listen;
mod logins;
mod options;
mod order;
mod pattern;
mod routes;
mod scope;
mod script;
mod syntax;
mod upstreams;
mod words;

use std::path::Path;

use self::action::Builder;
use self::condition::Facts;
use self::listen::Front;
use self::logins::Logins;
use self::notes::Notes;
use self::scope::Scope;
use self::syntax::Directive;
use self::upstreams::Upstreams;
use self::words::Variables;
use super::notes::{self, Imported};
use super::yaml::{self, Fields, OPEN, Yaml, field, list, text};
use crate::config::Server;

/// Imports a whole nginx configuration, or a file of `server` blocks.
pub fn import(path: &Path) -> Result<Imported, String> {
    let notes = Notes::default();
    let mut http = Directive { name: "http".to_owned(), block: Some(Vec::new()), ..Default::default() };
    // What stands outside `http` is either a lone file's share of it, or has no bearing on requests.
    for directive in include::read(path, &notes)? {
        let inside = if directive.name == "http" { directive.block.unwrap_or_default() } else { vec![directive] };
        http.block.get_or_insert_default().extend(inside);
    }
    words::mark_environment(&mut http);
    audit::audit(&http, &notes)?;
    let front = listen::front(&Scope::new(&http), &notes)
        .ok_or_else(|| format!("{}: there is no HTTP `server` block that listens on TCP", path.display()))?;

    let mut sections = front.sections.clone();
    sections.extend(resolvers(&http, &notes));
    sections.extend(routing(&front, Logins::new(path), &notes));
    yaml::check(&without_tls(&sections))
        .map_err(|fault| format!("{}: berthgate would refuse the result: {}", path.display(), fault.message))?;
    if let Some(certificates) = front.certificates {
        if certificates.is_empty() {
            return Err(format!("{}: `listen … ssl` needs `ssl_certificate` and its key; add them", path.display()));
        }
        sections.insert(1, field("certificates", Yaml::List(certificates)));
    }
    Ok(notes.finish(format!("# Imported from nginx.\n\n{}", yaml::document(&sections))))
}

fn routing(front: &Front<'_>, mut logins: Logins, notes: &Notes) -> Fields {
    let mut upstreams = Upstreams::default();
    let mut routes = Vec::new();
    let sites = hosts::sites(front, notes);
    let named: Vec<_> = sites.iter().flat_map(|site| site.hosts.clone()).collect();
    for site in &sites {
        let scope = &front.servers[site.server];
        let (host, only) = match &site.hosts[..] {
            [] => (None, None),
            [only] => (Some(text(only)), Some(only.as_str()).filter(|only| !only.contains(['*', OPEN]))),
            several => (Some(list(several)), None),
        };
        let server_name = scope.block.all("server_name").next().map_or("", |names| names.arg(0));
        let mut server = routes::Server {
            scope,
            facts: Facts { scheme: front.scheme, host: only, elsewhere: &named },
            variables: Variables::new(server_name.trim_start_matches('.')),
            builder: Builder { upstreams: &mut upstreams, logins: &mut logins, notes },
        };
        routes.extend(server.routes(host));
    }
    for block in front.servers[front.default].nearest(&["upstream"]) {
        let label = upstreams::label(block.arg(0));
        if !upstreams.0.iter().any(|(name, _)| *name == label) {
            notes.harmless(block, "left out; no route uses it");
        }
    }
    let upstreams = (!upstreams.0.is_empty()).then(|| field("upstreams", Yaml::Map(upstreams.0)));
    logins.section(&routes).into_iter().chain(upstreams).chain([field("routes", Yaml::List(routes))]).collect()
}

fn resolvers(http: &Directive, notes: &Notes) -> Option<(String, Yaml)> {
    let mut addresses = Vec::new();
    for resolver in http.descendants().into_iter().filter(|it| it.name == "resolver") {
        for arg in &resolver.args {
            if arg.contains('=') {
                notes.harmless(resolver, &format!("`{arg}` is left out; berthgate follows each record's TTL"));
            } else if !arg.parse::<Server>().is_ok_and(|server| server.ip().is_some()) {
                notes.harmless(resolver, &format!("{arg} is left out; without `resolvers`, the system's are used"));
            } else if !addresses.contains(arg) {
                addresses.push(arg.clone());
            }
        }
    }
    (!addresses.is_empty()).then(|| field("resolvers", list(addresses)))
}

/// Loading a TLS listener reads certificates, which the importing machine need not have.
fn without_tls(sections: &Fields) -> Fields {
    let mut sections = sections.clone();
    if let Some((_, Yaml::List(listeners))) = sections.first_mut() {
        for listener in listeners {
            if let Yaml::Map(fields) = listener {
                fields.retain(|(key, _)| key != "tls");
            }
        }
    }
    sections
}
