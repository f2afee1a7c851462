//! `server_name` into the hosts of routes.

use std::collections::HashSet;

use super::condition;
use super::listen::Front;
use super::notes::Notes;
use crate::config::Host;
use crate::import::yaml::OPEN;

/// A server, and hosts that it treats alike. No hosts means all that no other site takes.
pub struct Site {
    pub server: usize,
    pub hosts: Vec<String>,
}

pub fn sites(front: &Front<'_>, notes: &Notes) -> Vec<Site> {
    let mut taken = HashSet::new();
    let mut names = Vec::new();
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
        let is_named = server != front.default || is_covered || may_be_covered;
        if tests_host {
            sites.extend(own.iter().map(|host| Site { server, hosts: vec![host.clone()] }));
        } else if is_named && !own.is_empty() {
            sites.push(Site { server, hosts: own.clone() });
        }
    }
    sites.push(Site { server: front.default, hosts: Vec::new() });
    sites
}
