//! Listeners, and the servers behind them.
//!
//! All of berthgate's listeners share one list of routes. So one address leads, and another is kept only if
//! the same servers listen there. Anything more would show a server on a port where nginx hid it. The exception is
//! a port that only redirects to HTTPS, which needs no routes.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::clients::Clients;
use super::notes::Notes;
use super::scope::Scope;
use super::syntax::{Directive, lists};
use super::{condition, https};
use crate::config::Address;
use crate::import::yaml::{CLOSE, Fields, OPEN, Yaml, admin_beside, bare, field, text};

#[derive(Default)]
struct Socket {
    /// Positions among the servers.
    servers: Vec<usize>,
    default: Option<usize>,
    tls: bool,
    proxy_protocol: bool,
}

impl Socket {
    fn default_server(&self) -> usize {
        self.default.unwrap_or(self.servers[0])
    }
}

pub struct Front<'a> {
    pub servers: Vec<Scope<'a>>,
    /// The position of the server that takes unknown hosts.
    pub default: usize,
    /// What clients speak, unless that depends on the listener.
    pub scheme: Option<&'static str>,
    pub clients: Clients,
    pub sections: Fields,
    /// `None` without a TLS listener.
    pub certificates: Option<Vec<Yaml>>,
}

pub fn front<'a>(http: &Scope<'a>, notes: &Notes) -> Option<Front<'a>> {
    let all: Vec<_> = http.block.all("server").map(|server| http.enter(server)).collect();
    let sockets = sockets(&all, notes);
    let proxies = |at: &usize| all[*at].block.descendants().iter().any(|it| it.name.ends_with("_pass"));
    let (leader, main) = sockets.iter().min_by_key(|(address, socket)| {
        let is_local = address.starts_with("127.") || address.starts_with("[::1]");
        (is_local, !socket.tls, Reverse(socket.servers.iter().filter(|at| proxies(at)).count()), socket.servers[0])
    })?;
    let inside = || main.servers.iter().flat_map(|at| all[*at].block.descendants());
    let tests_scheme = inside().any(|it| it.name == "if" && condition::words(it).first() == Some(&"$scheme"));
    let is_routed = |socket: &Socket| socket.servers == main.servers && (socket.tls == main.tls || !tests_scheme);
    let upgrades: Vec<_> = all.iter().map(|server| https::upgrade(server.block)).collect();
    let redirects = |socket: &Socket| {
        main.tls && !socket.tls && !is_routed(socket) && socket.servers.iter().all(|at| upgrades[*at].is_some())
    };
    let is_kept = |socket: &Socket| is_routed(socket) || redirects(socket);
    for (at, server) in all.iter().enumerate() {
        let why = format!("berthgate's listeners share their routes, and those of {leader} were imported");
        let is_redirected = sockets.values().any(|socket| socket.servers.contains(&at) && redirects(socket));
        if let Some(upgrade) = &upgrades[at]
            && is_redirected
        {
            upgrade.report(notes);
        } else if !main.servers.contains(&at) {
            notes.changes(server.block, &format!("left out with its port; {why}"));
            continue;
        }
        for listen in server.block.all("listen") {
            if address(listen).and_then(|address| sockets.get(&address)).is_some_and(|socket| !is_kept(socket)) {
                notes.changes(listen, &format!("left out; {why}"));
            }
        }
    }
    let servers: Vec<_> = main.servers.iter().map(|at| all[*at].clone()).collect();
    let kept: Vec<_> = sockets.iter().filter(|(_, socket)| is_kept(socket)).collect();
    let proxy_protocol = kept.iter().any(|(_, socket)| socket.proxy_protocol && !redirects(socket));
    let clients = Clients::new(&servers, proxy_protocol, notes);
    let listener = |(address, socket): &(&String, &Socket)| {
        let mut fields = vec![field("address", text(*address))];
        if socket.tls {
            fields.push(field("tls", bare(true)));
            fields.extend(tls_min_version(&servers, notes));
        }
        fields.extend(socket.proxy_protocol.then(|| field("proxy_protocol", bare(true))));
        if redirects(socket) {
            // No proxy is trusted here, or its `X-Forwarded-Proto: https` would lead past the redirect to the routes.
            fields.push(field("redirect_to_https", bare(true)));
        } else {
            fields.extend(clients.listener_fields(socket.proxy_protocol));
        }
        Yaml::Map(fields)
    };
    let mut sections = vec![field("listeners", Yaml::List(kept.iter().map(listener).collect()))];
    sections.extend(admin_beside(kept.iter().map(|(address, _)| address.as_str())));
    if kept.iter().any(|(_, socket)| socket.default_server() != main.default_server() && !redirects(socket)) {
        notes.changes(servers[0].block, &format!("every port gets the default server of {leader}"));
    }
    let default = main.servers.iter().position(|at| *at == main.default_server()).unwrap_or(0);
    let scheme = if main.tls { "https" } else { "http" };
    Some(Front {
        default,
        scheme: kept.iter().all(|(_, socket)| socket.tls == main.tls || redirects(socket)).then_some(scheme),
        certificates: kept.iter().any(|(_, socket)| socket.tls).then(|| certificates(&servers, default)),
        servers,
        clients,
        sections,
    })
}

fn sockets(servers: &[Scope<'_>], notes: &Notes) -> BTreeMap<String, Socket> {
    let mut sockets = BTreeMap::<_, Socket>::new();
    let implied = Directive { args: vec!["80".to_owned()], ..Default::default() };
    for (at, server) in servers.iter().enumerate() {
        let listens: Vec<_> = server.block.all("listen").collect();
        let addresses: Vec<_> = listens.iter().copied().filter_map(address).collect();
        for listen in if listens.is_empty() { vec![&implied] } else { listens } {
            let on_tcp = if listen.has("quic") { None } else { address(listen) };
            let Some(address) = on_tcp else {
                notes.changes(listen, "left out; berthgate listens on TCP, at an IP address and port");
                continue;
            };
            if address.strip_prefix("[::]").is_some_and(|port| addresses.contains(&format!("0.0.0.0{port}"))) {
                notes.differs(listen, "left out; for IPv6 as well, change the listener's 0.0.0.0 to [::]");
                continue;
            }
            let is_known = |arg: &&String| lists("ssl http2 default default_server proxy_protocol", arg);
            for tuning in listen.args.iter().skip(1).filter(|arg| !is_known(arg)) {
                let message = format!("`{tuning}` is left out; berthgate sets its sockets up itself");
                if lists("backlog=* deferred reuseport so_keepalive=* rcvbuf=* sndbuf=* ipv6only=on", tuning) {
                    notes.harmless(listen, &message);
                } else {
                    notes.changes(listen, &message);
                }
            }
            let socket = sockets.entry(address).or_default();
            socket.servers.extend((socket.servers.last() != Some(&at)).then_some(at));
            socket.default = socket.default.or((listen.has("default_server") || listen.has("default")).then_some(at));
            socket.tls |= listen.has("ssl") || server.is("ssl", "on");
            socket.proxy_protocol |= listen.has("proxy_protocol");
        }
    }
    sockets
}

fn address(listen: &Directive) -> Option<String> {
    let given = listen.arg(0).trim_start_matches("*:");
    if given.contains(OPEN) {
        let is_port = given.starts_with(OPEN) && given.find(CLOSE) == Some(given.len() - 1);
        return Some(if is_port { format!("0.0.0.0:{given}") } else { given.to_owned() });
    }
    let address = given.parse::<Address>().or_else(|_| format!("{given}:80").parse());
    address.ok().map(|address| address.0.to_string())
}

/// A listener has one oldest version, so that is the strictest of its servers'.
fn tls_min_version(servers: &[Scope<'_>], notes: &Notes) -> Option<(String, Yaml)> {
    let is_strict =
        |server: &Scope<'_>| server.get("ssl_protocols").is_some_and(|it| it.has("TLSv1.3") && !it.has("TLSv1.2"));
    for server in servers {
        let Some(protocols) = server.get("ssl_protocols") else { continue };
        if !protocols.has("TLSv1.2") && !protocols.has("TLSv1.3") {
            notes.changes(protocols, "berthgate speaks only TLS 1.2 and 1.3");
        } else if is_strict(server) && !servers.iter().all(is_strict) {
            notes.changes(protocols, "it now holds for every server, since `tls_min_version` is the listener's");
        } else if !protocols.has("TLSv1.3") || protocols.has("TLSv1") || protocols.has("TLSv1.1") {
            notes.differs(protocols, "berthgate always offers TLS 1.3, and nothing older than 1.2");
        }
    }
    servers.iter().any(is_strict).then(|| field("tls_min_version", text("1.3")))
}

/// The first serves clients that name no known host.
fn certificates(servers: &[Scope<'_>], default: usize) -> Vec<Yaml> {
    let mut pairs = Vec::new();
    for server in [&servers[default]].into_iter().chain(servers) {
        for (cert, key) in server.nearest(&["ssl_certificate"]).iter().zip(server.nearest(&["ssl_certificate_key"])) {
            let pair = Yaml::Map(vec![field("cert_file", text(cert.arg(0))), field("key_file", text(key.arg(0)))]);
            if !pairs.contains(&pair) {
                pairs.push(pair);
            }
        }
    }
    pairs
}
