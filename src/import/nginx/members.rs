//! The servers of an `upstream` block, and how requests are shared among them.

use super::notes::Notes;
use super::syntax::{Directive, lists};
use crate::config::Server;
use crate::import::yaml::{Fields, OPEN, bare, field, list, text};

pub fn with_port(address: &str, port: u16) -> String {
    match address.parse::<Server>() {
        Ok(server) if server.port.is_none() => format!("{address}:{port}"),
        _ => address.to_owned(),
    }
}

pub fn members(block: &Directive, notes: &Notes) -> Result<Fields, String> {
    let mut servers = Vec::new();
    let mut weight = None;
    for server in block.all("server") {
        if server.has("down") {
            notes.harmless(server, "left out; it is marked down");
        } else if server.has("backup") || server.arg(0).starts_with("unix:") || server.option("service").is_some() {
            notes.changes(server, "left out; `servers` takes no backup, Unix socket or SRV name");
        } else {
            let own = server.option("weight").unwrap_or("1");
            if *weight.get_or_insert(own) != own {
                notes.changes(server, "the servers get equal shares; for weights, use a route's `split`");
            }
            for option in server.args.iter().skip(1).filter(|it| !it.starts_with("weight=") && *it != "resolve") {
                if lists("max_fails=* fail_timeout=*", option) {
                    notes.differs(server, "berthgate judges by its own rules when a backend has failed");
                } else {
                    notes.changes(server, &format!("`{option}` is left out; see the options of an upstream"));
                }
            }
            servers.push(with_port(server.arg(0), 80));
        }
    }
    if servers.is_empty() {
        return Err("its upstream has no server that berthgate can use".to_owned());
    }
    let mut fields = vec![field("servers", list(&servers))];
    // nginx takes 80 where a variable turns out to hold no port.
    fields.extend(servers.iter().any(|it| it.contains(OPEN) && !it.contains(':')).then(|| field("port", bare(80))));
    if let Some(hash) = block.all("hash").chain(block.all("ip_hash")).next() {
        let key = match (hash.arg(0), hash.arg(0).split_once('_')) {
            ("" | "$remote_addr" | "$binary_remote_addr", _) => "client_ip".to_owned(),
            ("$uri" | "$request_uri", _) => "path".to_owned(),
            (_, Some(("$http", name))) => format!("header:{}", name.replace('_', "-")),
            (_, Some(("$cookie", name))) => format!("cookie:{name}"),
            (_, Some(("$arg", name))) => format!("query:{name}"),
            _ => {
                notes.changes(hash, "berthgate cannot hash this key, and takes the client's address");
                "client_ip".to_owned()
            }
        };
        notes.differs(hash, "a key still keeps to one server, but that may be another than in nginx");
        fields.extend([field("balance", text("hash")), field("hash_by", text(key))]);
    } else if servers.len() > 1 && block.all("least_conn").next().is_none() {
        fields.push(field("balance", text("round_robin")));
    }
    Ok(fields)
}
