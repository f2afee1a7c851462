//! Upstreams, from `upstream` blocks and the addresses in `proxy_pass`.

use super::notes::Notes;
use super::script::State;
use super::syntax::Directive;
use crate::config::Server;
use crate::import::yaml::{self, Fields, OPEN, Yaml, bare, field, list, text};

#[derive(Default)]
pub struct Upstreams(pub Fields);

impl Upstreams {
    /// The name for `origin`, a URL without a path. `Host` and TLS belong to a location in nginx and to an upstream
    /// here, so one block may become several.
    pub fn add(&mut self, origin: &str, pass: &Directive, state: &State<'_>, notes: &Notes) -> Result<String, String> {
        let (name, fields) = describe(origin, pass, state, notes)?;
        let spec = Yaml::Map(fields);
        let is_alike = |(other, known): &&(String, Yaml)| *known == spec && other.starts_with(&name);
        if let Some((known, _)) = self.0.iter().find(is_alike) {
            return Ok(known.clone());
        }
        let mut names = [name.clone()].into_iter().chain((2..).map(|number| format!("{name}-{number}")));
        let name = names.find(|name| self.0.iter().all(|(other, _)| other != name)).unwrap_or_default();
        yaml::check(&vec![field("upstreams", Yaml::Map(vec![field(&name, spec.clone())]))])
            .map_err(|fault| fault.message)?;
        self.0.push((name.clone(), spec));
        Ok(name)
    }
}

fn describe(origin: &str, pass: &Directive, state: &State<'_>, notes: &Notes) -> Result<(String, Fields), String> {
    let scope = &state.scope;
    let is_grpc = pass.name == "grpc_pass";
    let (scheme, authority) = origin.split_once("://").unwrap_or(("", origin));
    let is_tls = scheme == "https" || scheme == "grpcs";
    if authority.starts_with("unix:") || origin.contains('{') {
        return Err("berthgate needs a fixed host and TCP port".to_owned());
    }
    let default_port = if is_tls { 443 } else { 80 };
    let own_host = authority.strip_suffix(&format!(":{default_port}")).unwrap_or(authority);
    let host = host_header(state, is_grpc, notes).unwrap_or_else(|| own_host.to_owned());
    let block = scope.nearest(&["upstream"]).into_iter().find(|block| block.arg(0).eq_ignore_ascii_case(authority));
    // Only a `url` upstream turns `Location` back, as nginx does by default for an address without variables.
    let turns_back = !is_grpc && !pass.arg(0).contains('$') && !scope.is("proxy_redirect", "off") && host == own_host;
    let is_url = block.is_none() && !is_grpc && (turns_back || origin.contains(OPEN));
    if turns_back && block.is_some() {
        notes.harmless(pass, &format!("if the backend redirects to {origin}, set `host_header: preserve`"));
    }
    let server = authority.parse::<Server>();
    let mut fields = match (block, &server) {
        (Some(block), _) => members(block, notes)?,
        _ if is_url => vec![field("url", text(origin))],
        (_, Ok(server)) if server.ip().is_none() => {
            vec![field("dns", text(&server.host)), field("port", bare(server.port.unwrap_or(default_port)))]
        }
        _ => vec![field("servers", list([with_port(authority, default_port)]))],
    };
    match (is_grpc, is_tls) {
        (true, _) => fields.push(field("protocol", text(if is_tls { "h2" } else { "h2c" }))),
        (_, true) if !is_url => fields.push(field("protocol", text("https"))),
        _ => {}
    }
    if host != if is_url { own_host } else { "preserve" } {
        fields.push(field("host_header", text(host)));
    }
    if is_tls {
        let name = scope.get("proxy_ssl_name").and_then(|name| state.variables.fill(name.arg(0)).ok());
        let mut tls = Vec::from_iter(name.filter(|it| !it.contains('{')).map(|it| field("server_name", text(it))));
        if !scope.is("proxy_ssl_verify", "on") {
            notes.harmless(pass, "as in nginx, the backend's certificate is not verified; see `tls.verify`");
            tls.push(field("verify", bare(false)));
        }
        fields.extend((!tls.is_empty()).then(|| field("tls", Yaml::Map(tls))));
    }
    for redirect in scope.nearest(&["proxy_redirect"]).into_iter().filter(|redirect| redirect.args.len() > 1) {
        notes.changes(redirect, "left out; berthgate has no rules for a backend's `Location`");
    }
    Ok((label(authority), fields))
}

/// A name for the upstream at `authority`.
pub fn label(authority: &str) -> String {
    let label = match authority.parse::<Server>() {
        Ok(server) if server.ip().is_none() => server.host,
        Ok(server) => server.port.map_or("backend".to_owned(), |port| format!("backend-{port}")),
        Err(_) => authority.split(':').next().unwrap_or_default().to_ascii_lowercase(),
    };
    label.chars().filter(|c| c.is_ascii_alphanumeric() || "._-".contains(*c)).take(100).collect()
}

/// `None` where nginx sends the name in `proxy_pass`.
fn host_header(state: &State<'_>, is_grpc: bool, notes: &Notes) -> Option<String> {
    let headers = state.scope.nearest(&[if is_grpc { "grpc_set_header" } else { "proxy_set_header" }]);
    let header = headers.into_iter().find(|it| it.arg(0).eq_ignore_ascii_case("host") && it.arg(1) != "$proxy_host")?;
    Some(match state.variables.fill(header.arg(1).trim_end_matches(":$server_port")) {
        Ok(host) if !host.contains('{') && !host.is_empty() => host,
        other => {
            if other.as_deref() != Ok("{host}") {
                notes.changes(header, "the client's `Host` is sent instead; `host_header` takes only a fixed name");
            }
            "preserve".to_owned()
        }
    })
}

fn with_port(address: &str, port: u16) -> String {
    match address.parse::<Server>() {
        Ok(server) if server.port.is_none() => format!("{address}:{port}"),
        _ => address.to_owned(),
    }
}

fn members(block: &Directive, notes: &Notes) -> Result<Fields, String> {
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
                notes.harmless(server, &format!("`{option}` is left out; berthgate judges its backends itself"));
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
        fields.extend([field("balance", text("hash")), field("hash_by", text(key))]);
    } else if servers.len() > 1 && block.all("least_conn").next().is_none() {
        fields.push(field("balance", text("round_robin")));
    }
    Ok(fields)
}
