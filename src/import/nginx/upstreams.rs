//! Upstreams, from `upstream` blocks and the addresses in `proxy_pass`.

use super::members::{members, with_port};
use super::notes::Notes;
use super::resolvers::Resolvers;
use super::scope::Scope;
use super::state::State;
use super::syntax::{Directive, lists};
use super::url::is_computed;
use crate::config::Server;
use crate::import::yaml::{self, Fields, OPEN, Yaml, bare, field, list, section, text};

#[derive(Default)]
pub struct Upstreams {
    pub specs: Fields,
    pub resolvers: Resolvers,
}

/// The parts of a URL without a path.
struct Origin<'a> {
    /// Empty for `grpc_pass HOST`, and where a variable holds it.
    scheme: &'a str,
    authority: &'a str,
    /// The `upstream` block that it names.
    block: Option<&'a Directive>,
}

impl<'a> Origin<'a> {
    fn new(url: &'a str, scope: &Scope<'a>) -> Self {
        // A variable's default may hold a scheme too.
        let (scheme, authority) = match url.split_once("://") {
            Some((scheme, authority)) if !scheme.contains(":-") || scheme.ends_with(yaml::CLOSE) => (scheme, authority),
            _ => ("", url),
        };
        let is_named = |block: &&Directive| yaml::without_modifiers(authority).eq_ignore_ascii_case(block.arg(0));
        Self { scheme, authority, block: scope.nearest(&["upstream"]).into_iter().find(is_named) }
    }

    fn is_tls(&self) -> bool {
        lists("https grpcs", self.scheme)
    }

    fn default_port(&self) -> u16 {
        if self.is_tls() { 443 } else { 80 }
    }

    /// Whether any of its backends has a name that must be looked up.
    fn has_names(&self) -> bool {
        let is_name = |address: &str| !address.parse::<Server>().is_ok_and(|server| server.ip().is_some());
        match self.block {
            Some(block) => block.all("server").any(|server| is_name(server.arg(0))),
            None => is_name(self.authority),
        }
    }
}

impl Upstreams {
    /// The name for `url`, which has no path. `Host` and TLS belong to a location in nginx and to an upstream
    /// here, so one block may become several.
    pub fn add(&mut self, url: &str, pass: &Directive, state: &State<'_>, notes: &Notes) -> Result<String, String> {
        let origin = Origin::new(url, &state.scope);
        let name = self.insert(label(origin.authority), Yaml::Map(describe(url, &origin, pass, state, notes)?))?;
        if origin.has_names() && origin.block.is_none() && is_computed(pass) {
            self.resolvers.ask_for(origin.authority, pass, &state.scope, notes);
        } else if origin.has_names() {
            notes.differs(pass, "a backend's name is resolved again when its TTL ends, not only at the start");
            self.resolvers.leave_to_system(&name);
        }
        let could_name_a_block =
            origin.authority.contains(OPEN) && !yaml::without_variables(origin.authority).contains(':');
        if could_name_a_block && origin.block.is_none() && has_unnamed_block(&state.scope) {
            notes.changes(pass, "the variable is taken for an address, not for the name of an `upstream`");
        }
        Ok(name)
    }

    fn insert(&mut self, name: String, spec: Yaml) -> Result<String, String> {
        let is_alike = |(other, known): &&(String, Yaml)| *known == spec && other.starts_with(&name);
        if let Some((known, _)) = self.specs.iter().find(is_alike) {
            return Ok(known.clone());
        }
        let mut names = [name.clone()].into_iter().chain((2..).map(|number| format!("{name}-{number}")));
        let name = names.find(|name| self.specs.iter().all(|(other, _)| other != name)).unwrap_or_default();
        yaml::check(&vec![field("upstreams", Yaml::Map(vec![field(&name, spec.clone())]))])
            .map_err(|fault| fault.message)?;
        self.specs.push((name.clone(), spec));
        Ok(name)
    }
}

/// Whether the file has an `upstream` block that no other directive names, so that a variable may be meant to.
fn has_unnamed_block(scope: &Scope<'_>) -> bool {
    let all = scope.within("http").block.descendants();
    let is_named = |block: &Directive| {
        let mut users = all.iter().filter(|it| lists("*_pass set", &it.name));
        users.any(|it| it.args.iter().any(|arg| arg.split('/').any(|part| part == block.arg(0))))
    };
    !scope.nearest(&["upstream"]).into_iter().all(is_named)
}

fn describe(
    url: &str,
    origin: &Origin<'_>,
    pass: &Directive,
    state: &State<'_>,
    notes: &Notes,
) -> Result<Fields, String> {
    let Origin { authority, block, .. } = *origin;
    let is_grpc = pass.name == "grpc_pass";
    if authority.starts_with("unix:") || url.contains('{') {
        return Err("berthgate needs a fixed host and TCP port".to_owned());
    }
    let default_port = origin.default_port();
    let own_host = match block {
        Some(_) => &yaml::without_modifiers(authority),
        None => authority.strip_suffix(&format!(":{default_port}")).unwrap_or(authority),
    };
    let host = host_header(state, is_grpc, notes).unwrap_or_else(|| own_host.to_owned());
    // A `url` says it all in one line, and is the only source that a variable can give a scheme.
    let is_url = block.is_none() && !is_grpc && (url.contains(OPEN) || (host == own_host && !is_computed(pass)));
    let mut fields = match (block, authority.parse::<Server>()) {
        (Some(block), _) => members(block, notes)?,
        _ if is_url => vec![field("url", text(url))],
        (_, Ok(server)) if server.ip().is_none() => {
            vec![field("dns", text(&server.host)), field("port", bare(server.port.unwrap_or(default_port)))]
        }
        _ => vec![field("servers", list([with_port(authority, default_port)]))],
    };
    if is_grpc {
        fields.push(field("protocol", text(if origin.is_tls() { "h2" } else { "h2c" })));
    } else if origin.is_tls() && !is_url {
        fields.push(field("protocol", text("https")));
    }
    if host != if is_url { own_host } else { "preserve" } {
        fields.push(field("host_header", text(host)));
    }
    let has_variable_scheme = !is_grpc && (origin.scheme.is_empty() || origin.scheme.contains(OPEN));
    if has_variable_scheme && !is_url {
        return Err("a variable decides whether its `upstream` block speaks TLS".to_owned());
    }
    if origin.is_tls() || has_variable_scheme {
        fields.extend(tls(origin, pass, state, notes));
    }
    Ok(fields)
}

fn tls(origin: &Origin<'_>, pass: &Directive, state: &State<'_>, notes: &Notes) -> Option<(String, Yaml)> {
    let scope = &state.scope;
    let mut fields = Fields::new();
    let is_proxy = pass.name == "proxy_pass";
    let verifies = is_proxy && scope.get("proxy_ssl_verify").is_some() && !scope.is("proxy_ssl_verify", "off");
    let sends_name = is_proxy && scope.is("proxy_ssl_server_name", "on");
    match scope.get("proxy_ssl_name") {
        Some(name) if is_proxy && name.arg(0) != "$proxy_host" => match state.variables.fill(name.arg(0)) {
            Ok(fixed) if !fixed.contains('{') => fields.push(field("server_name", text(fixed))),
            _ => notes.changes(name, "left out; `tls.server_name` takes only a fixed name"),
        },
        _ if verifies || sends_name => fields.extend(origin.block.map(|it| field("server_name", text(it.arg(0))))),
        _ => {}
    }
    if !sends_name {
        notes.differs(pass, "a backend with TLS is always told its name (SNI)");
    }
    if !verifies {
        notes.harmless(pass, "as in nginx, the backend's certificate is not verified; see `tls.verify`");
        fields.push(field("verify", bare(false)));
    }
    section("tls", fields)
}

/// A name for the upstream at `authority`.
pub fn label(authority: &str) -> String {
    let label = match authority.parse::<Server>() {
        Ok(server) if server.ip().is_none() => server.host,
        Ok(server) => server.port.map_or("backend".to_owned(), |port| format!("backend-{port}")),
        Err(_) => authority.split([':', '|']).next().unwrap_or_default().to_ascii_lowercase(),
    };
    label.chars().filter(|c| c.is_ascii_alphanumeric() || "._-".contains(*c)).take(100).collect()
}

/// `None` where nginx sends the name in `proxy_pass`.
fn host_header(state: &State<'_>, is_grpc: bool, notes: &Notes) -> Option<String> {
    let headers = state.scope.nearest(&[if is_grpc { "grpc_set_header" } else { "proxy_set_header" }]);
    let header = headers.into_iter().find(|it| it.arg(0).eq_ignore_ascii_case("host") && it.arg(1) != "$proxy_host")?;
    match state.variables.fill(header.arg(1)) {
        Ok(host) if host == "{header.host}" => {}
        Ok(host) if is_host_header(&host) => {
            return Some(host);
        }
        _ => notes.changes(header, "the client's `Host` is sent instead; `host_header` cannot take this value"),
    }
    Some("preserve".to_owned())
}

fn is_host_header(template: &str) -> bool {
    match template.strip_prefix("{host}") {
        Some(port) => port.is_empty() || port == ":{port}" || (port.starts_with(':') && !port.contains('{')),
        None => !template.is_empty() && !template.contains('{'),
    }
}
