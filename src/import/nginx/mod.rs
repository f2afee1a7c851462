//! An nginx configuration into routes that decide as nginx did. Where they cannot, they refuse and a note says so.

mod access;
mod action;
mod arrange;
mod audit;
mod builder;
mod clients;
mod condition;
mod defaults;
mod entry;
mod environment;
mod escapes;
mod forward;
mod headers;
mod hosts;
mod https;
mod include;
mod listen;
mod logins;
mod marks;
mod members;
mod options;
mod order;
mod pattern;
mod ranks;
mod redirects;
mod resolvers;
mod rewrite;
mod routes;
mod scope;
mod script;
mod state;
mod syntax;
mod tuning;
mod upstreams;
mod url;
mod words;

use std::path::Path;

use self::builder::Builder;
use self::condition::Facts;
use self::listen::Front;
use self::logins::Logins;
use self::notes::Notes;
use self::scope::Scope;
use self::syntax::{Directive, lists};
use self::upstreams::Upstreams;
use self::words::Variables;
use super::notes::{self, Imported};
use super::yaml::{self, Fields, OPEN, Yaml, bare, field, list, section, text};

/// Imports a whole nginx configuration, or a file of `server` blocks.
pub fn import(path: &Path) -> Result<Imported, String> {
    let notes = Notes::default();
    let mut http = Directive { name: "http".to_owned(), block: Some(Vec::new()), ..Default::default() };
    // What stands outside `http` is either a lone file's share of it, or has no bearing on requests.
    for directive in include::read(path, &notes)? {
        let inside = if directive.name == "http" { directive.block.unwrap_or_default() } else { vec![directive] };
        http.block.get_or_insert_default().extend(inside);
    }
    environment::mark(&mut http, &notes);
    audit::audit(&http, &notes)?;
    let front = listen::front(&Scope::new(&http), &notes)
        .ok_or_else(|| format!("{}: there is no HTTP `server` block that listens on TCP", path.display()))?;

    let mut sections = front.sections.clone();
    sections.extend(environment::must_be_empty(&http));
    sections.push(field("decode_paths", bare(true)));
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
    let mut limits = Vec::new();
    let sites = hosts::sites(front, notes);
    let named: Vec<_> = sites.iter().flat_map(|site| site.hosts.clone()).collect();
    for site in &sites {
        if site.closed {
            let route = [vec![field("path", text("/"))], action::respond(403)].concat();
            routes.push(Yaml::Remarked(
                "hosts that may belong to a server that was left out".to_owned(),
                Yaml::Map(route).into(),
            ));
            continue;
        }
        let scope = &front.servers[site.server];
        let (host, only) = match &site.hosts[..] {
            [] => (None, None),
            [only] => (Some(text(only)), Some(only.as_str()).filter(|only| !only.contains(['*', OPEN]))),
            several => (Some(list(several)), None),
        };
        let mut server = routes::Server {
            scope,
            facts: Facts { scheme: front.scheme, host: only, elsewhere: &named },
            variables: variables(scope, front),
            builder: Builder { upstreams: &mut upstreams, logins: &mut logins, clients: &front.clients, notes },
            limits: &mut limits,
        };
        routes.extend(server.routes(host));
    }
    for block in front.servers[front.default].nearest(&["upstream"]) {
        let label = upstreams::label(block.arg(0));
        if !upstreams.specs.iter().any(|(name, _)| *name == label) {
            notes.harmless(block, "left out; no route uses it");
        }
    }
    options::report_shared_zones(&limits, notes);
    let Upstreams { mut specs, resolvers } = upstreams;
    let sections = [
        resolvers.section(&mut specs),
        logins.section(&routes),
        section("defaults", defaults::extract(&mut routes, &mut specs)),
        section("upstreams", specs),
        Some(field("routes", Yaml::List(routes))),
    ];
    sections.into_iter().flatten().collect()
}

/// nginx's variables at the start of a request to this server.
fn variables(server: &Scope<'_>, front: &Front<'_>) -> Variables {
    let server_name = server.block.all("server_name").next().map_or("", |names| names.arg(0));
    let mut variables = Variables::new(&marks::in_lower_case(server_name.trim_start_matches('.')));
    let peer = if front.clients.proxy_protocol { "proxy_protocol_addr" } else { "realip_remote_addr" };
    variables.set(peer, Some("{peer_ip}".to_owned()));
    variables.set("https", front.scheme.map(|scheme| if scheme == "https" { "on" } else { "" }.to_owned()));
    // A `map` may take a name such as `$http_x_forwarded_proto`, and is not evaluated.
    for map in server.within("http").block.children().iter().filter(|it| lists("map geo split_clients", &it.name)) {
        variables.set(map.args.last().map_or("", String::as_str), None);
    }
    variables
}

/// Loading a TLS listener reads certificates, which the importing machine need not have.
fn without_tls(sections: &Fields) -> Fields {
    let mut sections = sections.clone();
    if let Some((_, Yaml::List(listeners))) = sections.first_mut() {
        for listener in listeners {
            if let Yaml::Map(fields) = listener {
                fields.retain(|(key, _)| !key.starts_with("tls"));
            }
        }
    }
    sections
}
