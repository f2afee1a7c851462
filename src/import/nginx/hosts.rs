//! `server_name` into the hosts of routes.

use std::collections::HashSet;

use super::listen::Front;
use super::notes::Notes;
use super::scope::Scope;
use super::syntax::{Directive, lists};
use super::{access, condition};
use crate::config::Host;
use crate::import::yaml::OPEN;

/// A server, and hosts that it treats alike. No hosts means all that no other site takes.
pub struct Site {
    pub server: usize,
    pub hosts: Vec<String>,
    /// It would get requests that another server may have refused.
    pub closed: bool,
}

pub fn sites(front: &Front<'_>, notes: &Notes) -> Vec<Site> {
    let mut taken = HashSet::new();
    let mut names = Vec::new();
    let mut closed = false;
    for (at, server) in front.servers.iter().enumerate() {
        let mut own = Vec::new();
        for directive in server.block.all("server_name") {
            for name in directive.args.iter().filter(|name| !matches!(name.as_str(), "" | "_")) {
                let spellings = match name.strip_prefix('.') {
                    Some(bare) => vec![bare.to_owned(), format!("*.{bare}")],
                    None => vec![name.clone()],
                };
                for name in spellings {
                    let host = name.parse::<Host>().map(|host| host.to_string()).ok();
                    match host.or_else(|| name.contains(OPEN).then(|| name.clone())) {
                        Some(host) if taken.insert(host.clone()) => own.push(host),
                        Some(_) => notes.harmless(directive, &format!("{name} is taken already, as in nginx")),
                        None if at == front.default => notes.harmless(directive, &format!("{name} needs no route")),
                        None if may_refuse(server) => {
                            closed = true;
                            let why = "a host is a name or *.suffix, and every host that no server names now gets 403";
                            notes.changes(directive, &format!("{name} is left out; {why}"));
                        }
                        None => {
                            let why = "a host is a name or *.suffix, so the default server gets its requests";
                            notes.changes(directive, &format!("{name} is left out; {why}"));
                        }
                    }
                }
            }
        }
        if own.is_empty() && at != front.default {
            notes.harmless(server.block, "left out; it has no name of its own and is not the default server");
        }
        names.push(own);
    }
    let mut sites = Vec::new();
    for (server, own) in names.iter().enumerate() {
        let inside = front.servers[server].block.descendants();
        let tests_host = inside.iter().any(|it| it.name == "if" && condition::words(it).first() == Some(&"$host"));
        let wildcards = || taken.iter().filter(|host| !own.contains(host)).filter_map(|host| host.strip_prefix('*'));
        // The default server's names need routes only where another server's wildcard would take them.
        let is_covered = own.iter().any(|host| wildcards().any(|it| host.ends_with(it) || host.contains(OPEN)));
        let may_be_covered = taken.iter().any(|host| host.contains(OPEN) && !own.contains(host));
        let is_named = server != front.default || is_covered || may_be_covered || closed;
        if tests_host {
            sites.extend(own.iter().map(|host| Site { server, hosts: vec![host.clone()], closed: false }));
        } else if is_named && !own.is_empty() {
            sites.push(Site { server, hosts: own.clone(), closed: false });
        }
    }
    sites.push(Site { server: front.default, hosts: Vec::new(), closed });
    sites
}

/// Whether anything in the server itself keeps some requests out.
fn may_refuse(server: &Scope<'_>) -> bool {
    let refuses = |it: &Directive| {
        let is_error = it.name == "return" && it.arg(0).starts_with(['4', '5']);
        is_error || access::is_guard(it) || lists("deny auth_basic limit_req limit_conn internal", &it.name)
    };
    server.block.descendants().into_iter().any(refuses)
}
