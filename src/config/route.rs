//! A route: what it matches, what it does, and its rules.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::de::switch;
use super::upgrade::UpgradeProtocol;
use super::{Cidr, HeaderName, Host, Method, Pattern, Size, Span, Template};

/// The keys of a route that `defaults` may set.
pub(super) const ROUTE_OPTIONS: &[&str] = &[
    "methods",
    "strip_prefix",
    "rewrite",
    "request_headers",
    "response_headers",
    "allow",
    "deny",
    "max_body",
    "rate_limit",
    "compress",
    "upgrades",
    "timeouts",
    "auth",
];

/// Which requests to take, and what to do with them.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    /// Its name in logs and metrics. Default: its host and path.
    pub name: Option<String>,
    /// Host names or `*.suffix`. Default: every host.
    pub host: Option<Vec<Host>>,
    /// A prefix of whole segments: `/api` takes `/api/x`, not `/apix`.
    pub path: Option<String>,
    pub path_exact: Option<String>,
    pub path_regex: Option<Pattern>,
    pub when: Option<When>,

    /// The upstream to send requests to.
    pub upstream: Option<String>,
    /// Several upstreams, each with its share.
    pub split: Option<Vec<Share>>,
    pub redirect: Option<Redirect>,
    pub respond: Option<Respond>,

    /// Other methods get 405.
    pub methods: Option<Vec<Method>>,
    /// Remove what `path` matched before forwarding.
    pub strip_prefix: bool,
    /// Replaces what `path` matched; with `{path}` in it, or on other routes, the whole path.
    pub rewrite: Option<Template>,
    pub request_headers: HeaderRules,
    pub response_headers: HeaderRules,
    /// Only clients in these networks get in.
    pub allow: Option<Vec<Cidr>>,
    /// Clients in these networks get 403, whatever `allow` says.
    pub deny: Option<Vec<Cidr>>,
    /// A larger request body gets 413.
    pub max_body: Option<Size>,
    #[serde(deserialize_with = "switch")]
    pub rate_limit: Option<RateLimit>,
    /// Compress text responses with zstd, brotli or gzip.
    pub compress: bool,
    /// The protocols beside WebSocket to which a connection may be upgraded, such as `SPDY/3.1`.
    pub upgrades: Vec<UpgradeProtocol>,
    pub timeouts: Timeouts,
    /// The login that it needs, or `none`.
    pub auth: Option<String>,
}

impl Route {
    pub fn hosts(&self) -> &[Host] {
        self.host.as_deref().unwrap_or_default()
    }

    /// The name of its login, unless it is open.
    pub fn login(&self) -> Option<&str> {
        self.auth.as_deref().map(str::trim).filter(|name| !name.eq_ignore_ascii_case(super::OPEN))
    }

    /// The path condition, as it is shown to people.
    pub fn path_label(&self) -> String {
        match (&self.path_exact, &self.path_regex) {
            (Some(path), _) => format!("={path}"),
            (_, Some(pattern)) => format!("~{}", pattern.0.as_str()),
            _ => self.path.clone().unwrap_or_else(|| "/".to_owned()),
        }
    }

    /// What the route claims on each of its hosts. Of two equal claims, only one can be served.
    pub fn claims(&self) -> impl Iterator<Item = (Option<&Host>, String)> {
        let condition = format!("{} {:?}", self.path_label(), self.when);
        let hosts = self.hosts().iter().map(Some).chain(self.host.is_none().then_some(None));
        hosts.map(move |host| (host, condition.clone()))
    }
}

/// Further conditions, all of which must hold.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct When {
    pub header: BTreeMap<HeaderName, String>,
    pub cookie: BTreeMap<String, String>,
    pub query: BTreeMap<String, String>,
    pub method: Vec<Method>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Share {
    pub upstream: String,
    pub weight: u32,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Redirect {
    pub to: Template,
    /// 301, 302 (the default), 303, 307 or 308.
    pub status: Option<u16>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Respond {
    /// Default: 200.
    pub status: Option<u16>,
    #[serde(deserialize_with = "body")]
    pub body: Option<Template>,
}

fn body<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Template>, D::Error> {
    Template::multiline(&String::deserialize(from)?).map(Some).map_err(serde::de::Error::custom)
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HeaderRules {
    /// Headers to add, in place of any with the same name.
    pub set: BTreeMap<HeaderName, Template>,
    pub remove: Vec<HeaderName>,
}

impl HeaderRules {
    /// Whether an existing header of this name must go.
    #[inline]
    pub fn displaces(&self, name: &str) -> bool {
        // This is asked of every header, and most routes have no rules.
        let has_rules = !self.set.is_empty() || !self.remove.is_empty();
        has_rules && self.set.keys().chain(&self.remove).any(|rule| rule.is(name))
    }
}

/// Requests for each client address, counted on each replica.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    pub per_second: f64,
    /// How many may come at once. Default: one second's worth.
    pub burst: Option<NonZeroU32>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// To reach one backend, TLS included. Default: 3s.
    pub connect: Option<Span>,
    /// From the request's end to the response's head. Default: 60s; 1h for gRPC.
    pub response: Option<Span>,
    /// The longest silence inside a body. Default: 60s; 1h for WebSockets, gRPC and event streams.
    pub idle: Option<Span>,
}
