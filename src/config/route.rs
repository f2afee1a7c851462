//! A route: what it matches, what it does, and its rules.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use super::de::switch;
use super::upgrade::UpgradeProtocol;
use super::{
    Cidr, Cors, ErrorPage, ForwardedHeaders, HeaderName, Host, Maintenance, Method, Pattern, RequestHeaders,
    ResponseHeaders, RewriteResponse, Size, Span, Template,
};

/// The keys of a route that `defaults` may set.
pub(super) const ROUTE_OPTIONS: &[&str] = &[
    "methods",
    "deny_methods",
    "strip_prefix",
    "rewrite",
    "request_headers",
    "forwarded_headers",
    "response_headers",
    "omit_empty_headers",
    "rewrite_response",
    "buffering",
    "allow",
    "deny",
    "max_body",
    "rate_limit",
    "compress",
    "upgrades",
    "timeouts",
    "auth",
    "cors",
    "error_pages",
    "maintenance",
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
    /// Leaves the other paths of its hosts to tagged services.
    pub overlay: bool,
    /// Its backend reads a path only as it is spelt, so the guards of other routes do not follow other readings here.
    pub literal_path: bool,

    /// The upstream to send requests to.
    pub upstream: Option<String>,
    /// Several upstreams, each with its share.
    pub split: Option<Vec<Share>>,
    pub redirect: Option<Redirect>,
    pub respond: Option<Respond>,

    /// Other methods get 405.
    pub methods: Option<Vec<Method>>,
    /// These get 405, whatever `methods` says.
    pub deny_methods: Vec<Method>,
    /// Remove what `path` matched before forwarding.
    pub strip_prefix: bool,
    /// Replaces what `path` matched; with `{path}` in it, or on other routes, the whole path.
    pub rewrite: Option<Template>,
    pub request_headers: RequestHeaders,
    /// `pass` leaves `X-Forwarded-*`, `Forwarded` and `X-Request-Id` as the client sent them.
    pub forwarded_headers: ForwardedHeaders,
    pub response_headers: ResponseHeaders,
    /// Leave out each header of these rules whose value comes to nothing.
    pub omit_empty_headers: bool,
    pub rewrite_response: RewriteResponse,
    pub buffering: Buffering,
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
    #[serde(deserialize_with = "switch")]
    pub cors: Option<Cors>,
    /// The first that names a status applies.
    pub error_pages: Vec<ErrorPage>,
    #[serde(deserialize_with = "switch")]
    pub maintenance: Option<Maintenance>,
}

impl Route {
    pub fn hosts(&self) -> &[Host] {
        self.host.as_deref().unwrap_or_default()
    }

    /// The name of its login, unless it is open.
    pub fn login(&self) -> Option<&str> {
        self.auth.as_deref().map(str::trim).filter(|name| !name.eq_ignore_ascii_case(super::OPEN))
    }

    /// Whether it keeps some clients out.
    pub fn restricts_access(&self) -> bool {
        self.login().is_some() || self.allow.is_some() || self.deny.is_some()
    }

    /// Whether it answers every request with an error.
    pub fn refuses_all(&self) -> bool {
        self.respond.as_ref().is_some_and(|respond| respond.status >= Some(400))
    }

    /// Whether it refuses or limits any request.
    pub fn has_guards(&self) -> bool {
        self.restricts_access()
            || self.refuses_all()
            || self.methods.is_some()
            || !self.deny_methods.is_empty()
            || self.rate_limit.is_some()
            || self.max_body.is_some()
    }

    /// Each value that may hold placeholders, with its key.
    pub fn templates(&self) -> impl Iterator<Item = (&'static str, &Template)> {
        let replacements = self.rewrite_response.location.iter().flatten();
        let pages = self.error_pages.iter().flat_map(|page| page.body.iter().chain(&page.redirect));
        (self.rewrite.iter().map(|template| ("rewrite", template)))
            .chain(self.redirect.iter().map(|redirect| ("redirect.to", &redirect.to)))
            .chain(self.respond.iter().flat_map(|respond| &respond.body).map(|body| ("respond.body", body)))
            .chain(pages.map(|template| ("error_pages", template)))
            .chain(self.request_headers.set.values().map(|value| ("request_headers.set", value)))
            .chain(self.response_headers.all_values().map(|(_, value)| ("response_headers", value)))
            .chain(replacements.flat_map(|it| [&it.from, &it.to]).map(|value| ("rewrite_response.location", value)))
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
    /// The names in `cookie` and `query` match in any letter case. Only the first value of a name counts, undecoded.
    pub any_case: bool,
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
    #[serde(deserialize_with = "super::template::optional_body")]
    pub body: Option<Template>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Buffering {
    /// Read a request's whole body before a backend is asked.
    pub request: bool,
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
