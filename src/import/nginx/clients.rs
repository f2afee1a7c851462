//! Where the client's address comes from. nginx decides that for each server, and berthgate for a whole listener.

use super::notes::Notes;
use super::scope::Scope;
use super::syntax::{Directive, lists};
use crate::config::Cidr;
use crate::import::yaml::{Fields, OPEN, bare, field, list};

#[derive(Debug, Clone, PartialEq)]
enum Source {
    /// The socket.
    Peer,
    ForwardedFor {
        proxies: Vec<String>,
        is_recursive: bool,
    },
    ProxyHeader {
        proxies: Vec<String>,
    },
    /// One that berthgate cannot imitate.
    Other,
}

pub struct Clients {
    /// What the listeners use.
    source: Source,
    /// Whether any listener takes a PROXY header.
    pub proxy_protocol: bool,
}

impl Clients {
    /// Servers with address rules decide. If they disagree, no proxy is believed.
    pub fn new(servers: &[Scope<'_>], proxy_protocol: bool, notes: &Notes) -> Self {
        let having = |test: fn(&Directive) -> bool| -> Vec<_> {
            servers.iter().filter(|server| in_force(server).into_iter().any(test)).collect()
        };
        let users = having(uses_address);
        let ranks = [having(is_address_rule), users.clone(), servers.iter().collect()];
        let deciding = ranks.into_iter().find(|servers| !servers.is_empty()).unwrap_or_default();
        let mut sources: Vec<_> = deciding.iter().map(|server| source(server, proxy_protocol)).collect();
        sources.dedup();
        let source = if let [only] = &sources[..] { only.clone() } else { Source::Peer };
        let clients = Self { source, proxy_protocol };
        for server in users {
            clients.report(server, notes);
        }
        if let Source::ProxyHeader { .. } = clients.source
            && let Some(from) = deciding[0].get("set_real_ip_from")
        {
            notes.differs(from, "other peers cannot connect to a port with `proxy_protocol`");
        }
        clients
    }

    fn report(&self, server: &Scope<'_>, notes: &Notes) {
        let at = server.get("set_real_ip_from").unwrap_or(server.block);
        let why = match source(server, self.proxy_protocol) {
            Source::Other if self.proxy_protocol => "berthgate always takes it from the PROXY header",
            Source::Other => "berthgate reads only X-Forwarded-For and the PROXY header, and only from networks",
            own if own != self.source => "the servers trust different proxies, and berthgate has one list for all",
            _ => return,
        };
        notes.changes(at, &format!("the client's address is not the one that nginx saw; {why}"));
    }

    /// Whether berthgate sees the address that nginx saw there. If not, a rule would test somebody else's.
    pub fn are_known(&self, scope: &Scope<'_>) -> bool {
        let sets_own = |block: &Directive| {
            block.name == "location" && block.children().iter().any(|it| it.name.contains("real_ip"))
        };
        self.source != Source::Other
            && source(&scope.within("server"), self.proxy_protocol) == self.source
            && !scope.blocks().any(sets_own)
    }

    pub fn listener_fields(&self, proxy_protocol: bool) -> Fields {
        match &self.source {
            Source::ForwardedFor { proxies, is_recursive } => {
                let mut fields = vec![field("trusted_proxies", list(proxies))];
                fields.extend((!is_recursive).then(|| field("trusted_hops", bare(1))));
                fields
            }
            Source::ProxyHeader { proxies } if proxy_protocol => vec![field("proxy_protocol_peers", list(proxies))],
            _ => Fields::new(),
        }
    }
}

fn source(server: &Scope<'_>, proxy_protocol: bool) -> Source {
    let given = server.nearest(&["set_real_ip_from"]).into_iter().map(|from| from.arg(0).to_owned());
    let mut proxies: Vec<_> = given.filter(|from| from != "unix:").collect();
    proxies.sort();
    proxies.dedup();
    let reads_proxy_header = server.is("real_ip_header", "proxy_protocol");
    if proxies.is_empty() || (reads_proxy_header && !proxy_protocol) {
        return if proxy_protocol { Source::Other } else { Source::Peer };
    }
    let are_networks = proxies.iter().all(|it| it.parse::<Cidr>().is_ok() || it.contains(OPEN));
    let recursion = server.get("real_ip_recursive").map_or("off", |it| it.arg(0));
    if !are_networks || recursion.contains(OPEN) {
        Source::Other
    } else if reads_proxy_header {
        Source::ProxyHeader { proxies }
    } else if server.is("real_ip_header", "x-forwarded-for") && !proxy_protocol {
        Source::ForwardedFor { proxies, is_recursive: recursion.eq_ignore_ascii_case("on") }
    } else {
        Source::Other
    }
}

/// A server's directives, and those that it may inherit or refer to.
fn in_force<'a>(server: &Scope<'a>) -> Vec<&'a Directive> {
    let shared = server.within("http").block.children().iter().filter(|it| it.name != "server");
    let mut all = server.block.descendants();
    all.extend(shared.flat_map(|it| [it].into_iter().chain(it.children())));
    all
}

fn is_address_rule(directive: &Directive) -> bool {
    directive.name == "limit_req" || (lists("allow deny", &directive.name) && directive.arg(0) != "all")
}

fn uses_address(directive: &Directive) -> bool {
    let names_it = |arg: &String| arg.contains("remote_addr") || arg.contains("proxy_add_x_forwarded_for");
    let is_unused = lists("log_format *_zone", &directive.name);
    is_address_rule(directive) || directive.name == "ip_hash" || (!is_unused && directive.args.iter().any(names_it))
}
