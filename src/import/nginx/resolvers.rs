//! `resolver`. nginx asks it only for names in a URL with variables, and the system for all others.

use super::notes::Notes;
use super::scope::Scope;
use super::syntax::Directive;
use crate::config::Server;
use crate::import::yaml::{CLOSE, Fields, OPEN, Yaml, bare, field, list};

#[derive(Default)]
pub struct Resolvers {
    /// Those of the first name that needs any. Empty means the system's.
    addresses: Option<Vec<String>>,
    /// The upstreams whose names nginx looked up at its start.
    fixed: Vec<String>,
}

impl Resolvers {
    /// Notes that the `name` in `pass` goes to the scope's resolver.
    pub fn ask_for(&mut self, name: &str, pass: &Directive, scope: &Scope<'_>, notes: &Notes) {
        let Some(resolver) = scope.get("resolver") else {
            // A variable may hold an address, which needs none.
            if !name.contains(OPEN) {
                notes.changes(pass, "without a `resolver`, nginx answered 502 for this name; berthgate looks it up");
            }
            return;
        };
        let own = addresses(resolver, notes);
        if *self.addresses.get_or_insert_with(|| own.clone()) != own {
            notes.changes(resolver, "left out; berthgate has one list of `resolvers`");
        }
    }

    pub fn leave_to_system(&mut self, upstream: &str) {
        self.fixed.push(upstream.to_owned());
    }

    /// `resolvers`, if any name needs them. The other upstreams are then exempted.
    pub fn section(&self, upstreams: &mut Fields) -> Option<(String, Yaml)> {
        let addresses = self.addresses.as_ref().filter(|addresses| !addresses.is_empty())?;
        for (name, upstream) in upstreams {
            if let Yaml::Map(fields) = upstream
                && self.fixed.contains(name)
            {
                fields.push(field("system_resolver", bare(true)));
            }
        }
        Some(field("resolvers", list(addresses)))
    }
}

fn addresses(resolver: &Directive, notes: &Notes) -> Vec<String> {
    // The official image fills this one in from the system's list.
    let systems = format!("{OPEN}NGINX_LOCAL_RESOLVERS{CLOSE}");
    let mut addresses = Vec::new();
    for arg in resolver.args.iter().filter(|arg| **arg != systems) {
        if arg.contains('=') {
            notes.differs(resolver, &format!("`{arg}` is left out; berthgate takes every address, for its TTL"));
        } else if arg.contains(OPEN) || arg.parse::<Server>().is_ok_and(|server| server.ip().is_some()) {
            addresses.push(arg.clone());
        } else {
            notes.changes(resolver, &format!("{arg} is left out; `resolvers` takes only addresses"));
        }
    }
    addresses
}
