//! An upstream: where its backends come from, and how they are spoken to.

use std::net::IpAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::de::switch;
use super::values::{from_text, is_host_name};
use super::{CaFile, HeaderName, Scheme, Span};

/// The keys of an upstream that `defaults` and tags may set.
pub(super) const UPSTREAM_OPTIONS: &[&str] = &[
    "port",
    "protocol",
    "tls",
    "host_header",
    "balance",
    "hash_by",
    "sticky",
    "prefer_zone",
    "slow_start",
    "retries",
    "retry_on",
    "idempotency_keys",
    "outliers",
    "rollout",
    "max_requests",
    "queue",
    "health_check",
    "wake",
];

/// A group of backends. Give one of `cloud_map`, `ecs`, `dns`, `servers` and `url`.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Upstream {
    pub cloud_map: Option<CloudMapService>,
    pub ecs: Option<EcsService>,
    /// A name to resolve: A and AAAA records, or SRV if there is no `port`.
    pub dns: Option<String>,
    /// Fixed backends, as `host:port`.
    pub servers: Option<Vec<Server>>,
    /// Another load balancer, such as a public ALB.
    pub url: Option<Url>,
    /// Ask the system for its names, whatever `resolvers` says.
    pub system_resolver: bool,

    /// For tasks, the container's port.
    pub port: Option<NonZeroU16>,
    /// Default: `http`, or the scheme of `url`.
    pub protocol: Option<Protocol>,
    pub tls: Tls,
    /// `preserve`, `{host}` for the client's without its port, `{host}:{port}`, or the `Host` to send. Default: `preserve`, or the host of `url`.
    pub host_header: Option<String>,
    pub balance: Balance,
    /// For `balance: hash`: `client_ip` (the default), `path`, `header:NAME`, `cookie:NAME` or `query:NAME`.
    pub hash_by: HashBy,
    #[serde(deserialize_with = "switch")]
    pub sticky: Option<Sticky>,
    /// Prefer backends in this replica's availability zone.
    pub prefer_zone: bool,
    /// How long a new backend takes to reach its full share.
    pub slow_start: Option<Span>,
    /// The most further tries of one request. 0 switches retries off.
    pub retries: Option<u32>,
    /// Statuses or ranges from 500 up, after which a request that may be replayed goes to another backend.
    pub retry_on: Vec<Statuses>,
    /// The backends act only once on each `Idempotency-Key`, so a request that carries one may be replayed.
    pub idempotency_keys: bool,
    /// Eject a task, a zone or a new revision that is clearly worse than its peers. Default: true.
    pub outliers: Option<bool>,
    /// How the new revision of an ECS deployment gets its traffic.
    #[serde(deserialize_with = "switch")]
    pub rollout: Option<Rollout>,
    /// The most requests that one backend has at once from this replica.
    pub max_requests: Option<NonZeroU32>,
    /// Where requests wait while the backends have `max_requests`.
    pub queue: Queue,
    #[serde(deserialize_with = "switch")]
    pub health_check: Option<HealthCheck>,
    /// Scale its ECS service to zero while nobody uses it, and back for the next request.
    #[serde(deserialize_with = "switch")]
    pub wake: Option<Wake>,
}

impl Upstream {
    pub fn protocol(&self) -> Protocol {
        match (self.url.as_ref().map(|url| url.scheme), self.protocol.unwrap_or(Protocol::Http)) {
            (Some(Scheme::Https), Protocol::Http) => Protocol::Https,
            (_, protocol) => protocol,
        }
    }

    pub fn ejects_outliers(&self) -> bool {
        self.outliers.unwrap_or(true)
    }

    /// The `Host` that backends get in place of the client's.
    pub fn fixed_host(&self) -> Option<String> {
        match &self.host_header {
            Some(host) if host.trim().eq_ignore_ascii_case("preserve") || self.behind_host().is_some() => None,
            Some(host) => Some(host.trim().to_owned()),
            None => self.url.as_ref().map(Url::authority),
        }
    }

    /// If `host_header` begins with `{host}`, what follows that.
    pub fn behind_host(&self) -> Option<&str> {
        self.host_header.as_ref()?.trim().strip_prefix("{host}")
    }

    /// The hosts to dial for `dns`, `servers` and `url`. No port means an SRV name.
    pub fn dialled(&self) -> Vec<Server> {
        let port = self.port.map(u16::from);
        let named = self.dns.iter().map(|name| Server { host: name.trim().to_ascii_lowercase(), port });
        let listed = self.servers.iter().flatten().map(|s| Server { host: s.host.clone(), port: s.port.or(port) });
        let url = self.url.iter().map(|url| Server { host: url.host.clone(), port: Some(url.port) });
        named.chain(listed).chain(url).collect()
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CloudMapService {
    /// Its name or id.
    pub namespace: String,
    pub service: String,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EcsService {
    pub cluster: String,
    pub service: String,
    /// Which container's port to use, where several have one.
    pub container: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Http,
    H2c,
    Https,
    H2,
}

impl Protocol {
    pub fn is_tls(self) -> bool {
        matches!(self, Self::Https | Self::H2)
    }

    pub fn is_h2(self) -> bool {
        matches!(self, Self::H2c | Self::H2)
    }
}

/// TLS towards backends.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    /// The name to ask for and verify. Default: the name that was dialled, else the address.
    pub server_name: Option<String>,
    /// PEM certificates to trust in place of the system's.
    pub ca_file: Option<CaFile>,
    pub verify: bool,
}

impl Default for Tls {
    fn default() -> Self {
        Self { server_name: None, ca_file: None, verify: true }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Balance {
    #[default]
    LeastRequest,
    RoundRobin,
    Hash,
}

/// Keeps a browser on one backend, by a cookie.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Sticky {
    /// The cookie's name. Default: one for each upstream.
    pub cookie: Option<String>,
    /// The cookie's lifetime. Default: until the browser closes.
    pub ttl: Option<Span>,
}

/// How the new revision of an ECS deployment gets its traffic.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rollout {
    /// The new revision's shares in percent, one after another. After the last, all tasks are equal.
    pub steps: Vec<u32>,
    /// How long each step lasts. Default: 1m.
    pub step_time: Span,
    /// Have ECS roll the deployment back once the new revision has proved worse than the old one.
    pub rollback: bool,
    /// A request with this header goes to the new revision, whatever its share.
    pub test_header: Option<HeaderName>,
}

impl Default for Rollout {
    fn default() -> Self {
        Self { steps: Vec::new(), step_time: Span::secs(60), rollback: false, test_header: None }
    }
}

/// Where requests wait while the backends have `max_requests`. The first to come is the first to be served.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Queue {
    /// The most requests that wait in one replica. Default: 100.
    pub length: Option<u32>,
    /// How long one waits before it gets 503. Default: 2s.
    pub wait: Span,
}

impl Default for Queue {
    fn default() -> Self {
        Self { length: None, wait: Span::secs(2) }
    }
}

/// Asks each backend whether it is well.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HealthCheck {
    /// Only open a TCP connection, in place of asking for `path`.
    pub tcp: bool,
    /// Default: `/`.
    pub path: String,
    /// Default: 5s.
    pub interval: Span,
    /// Default: 2s.
    pub timeout: Span,
    /// Statuses or ranges that pass. Default: 200-399.
    pub status: Vec<Statuses>,
}

impl Default for HealthCheck {
    fn default() -> Self {
        Self {
            tcp: false,
            path: "/".to_owned(),
            interval: Span::secs(5),
            timeout: Span::secs(2),
            status: vec![Statuses(200..=399)],
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Wake {
    /// How long no replica must have had a request or an open connection for it.
    pub idle: Span,
    /// How long a request is held for a task. Default: 2m.
    pub wait: Option<Span>,
}

impl Wake {
    pub fn wait(&self) -> std::time::Duration {
        self.wait.unwrap_or(Span::secs(120)).0
    }
}

from_text!(Server "string", Url "string", HashBy "string", Statuses ["string", "integer"]);

/// A name or an IP address, and perhaps a port.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Server {
    pub host: String,
    pub port: Option<u16>,
}

impl Server {
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

impl FromStr for Server {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("`{text}` is not a host and port; write it like 10.0.0.1:3000 or [::1]:3000");
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                (host, Some(port.parse::<NonZeroU16>().map_err(|_| invalid())?.get()))
            }
            _ => (text, None),
        };
        let server = Self { host: host.trim_matches(['[', ']']).to_ascii_lowercase(), port };
        let name = server.host.strip_suffix('.').unwrap_or(&server.host);
        let is_name = is_host_name(name) && !name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        (is_name || server.ip().is_some()).then_some(server).ok_or_else(invalid)
    }
}

impl std::fmt::Display for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.host.contains(':') { write!(f, "[{}]", self.host) } else { f.write_str(&self.host) }?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

/// `http://` or `https://` and a host.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Url {
    pub scheme: Scheme,
    pub host: String,
    pub port: u16,
}

impl Url {
    pub fn authority(&self) -> String {
        Server { host: self.host.clone(), port: Some(self.port).filter(|port| *port != self.scheme.default_port()) }
            .to_string()
    }
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('@') {
            return Err("the URL holds a user or password; send credentials with `request_headers`".to_owned());
        }
        let (scheme, rest) = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Scheme::Https, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Scheme::Http, rest),
            _ => return Err(format!("`{text}` is not a URL; write it like https://api.example.com")),
        };
        let authority = rest.strip_suffix('/').unwrap_or(rest);
        if authority.contains(['/', '?', '#']) {
            return Err(format!("`{text}` has a path or query; give only the host, and use `rewrite` on the route"));
        }
        let server: Server = authority.parse().map_err(|_| format!("`{text}` has no valid host and port"))?;
        Ok(Self { scheme, port: server.port.unwrap_or(scheme.default_port()), host: server.host })
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum HashBy {
    #[default]
    ClientIp,
    Path,
    Header(HeaderName),
    Cookie(String),
    Query(String),
}

impl FromStr for HashBy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, name) = text.split_once(':').unwrap_or((text, ""));
        match (kind.to_ascii_lowercase().as_str(), name.trim()) {
            ("client_ip", "") => Ok(Self::ClientIp),
            ("path", "") => Ok(Self::Path),
            ("header", name) => name.parse().map(Self::Header),
            ("cookie", name) if !name.is_empty() => Ok(Self::Cookie(name.to_owned())),
            ("query", name) if !name.is_empty() => Ok(Self::Query(name.to_owned())),
            _ => Err(format!("unknown value `{text}`; use client_ip, path, header:NAME, cookie:NAME or query:NAME")),
        }
    }
}

/// `200` or `200-299`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Statuses(pub std::ops::RangeInclusive<u16>);

impl FromStr for Statuses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 200..=599), Ok(last @ 200..=599)) if first <= last => Ok(Self(first..=last)),
            _ => Err(format!("`{text}` is not a status or a range; write it like 200 or 200-299")),
        }
    }
}
