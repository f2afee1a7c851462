//! What is known about one request, from its head to its log line.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::shared::SharedState;
use crate::auth::{AuthRequest, Identity, Login};
use crate::config::{self, Input, Scheme};
use crate::http::encoder::Encoding;
use crate::http::{Cause, Request, Version};
use crate::router::{Route, Target};
use crate::telemetry::{ACCESS_LOG, Entry};
use crate::upstream::{Pool, SentCookies, Use};

/// It is counted and logged when it is dropped, so no way of ending can miss that.
pub struct Exchange {
    pub shared: &'static SharedState,
    pub started: Instant,
    pub request: RequestInfo,
    pub matched: Option<Matched>,
    pub login: Option<Admitted>,
    pub forwarding: Forwarding,
    pub record: Record,
}

/// Who asks for what.
pub struct RequestInfo {
    /// The real client: behind trusted proxies, the one that they name.
    pub client: IpAddr,
    pub scheme: Scheme,
    /// The peer is one of `trusted_proxies`.
    pub trusted: bool,
    pub version: Version,
    /// `None` if the head could not be read.
    pub method: Option<http::Method>,
    /// As it was sent, with its port.
    pub authority: String,
    pub host: String,
    pub port: Option<u16>,
    /// With dot segments resolved.
    pub path: String,
    pub query: Option<String>,
    pub id: String,
    pub trace_id: Option<String>,
    /// Its `Content-Type` says so.
    pub grpc: bool,
}

/// The route that took it.
pub struct Matched {
    pub route: Arc<Route>,
    /// The position of the chosen target in the route.
    pub target: usize,
    pub captures: Captures,
    /// The target's upstream in a newer table, once a retry or a wait has needed one.
    pub newer_pool: Option<Arc<Pool>>,
}

impl Matched {
    pub fn new(route: Arc<Route>, target: usize) -> Self {
        Self { route, target, captures: Captures::default(), newer_pool: None }
    }
}

/// What the route's placeholders are filled from.
#[derive(Default)]
pub struct Captures {
    /// What the groups of `path_regex` matched.
    pub groups: Vec<String>,
    /// With `decode_paths`, the path that a rewrite starts from, if it differs from the one that was sent.
    pub normal_path: Option<String>,
    pub inputs: Vec<(Input, Vec<u8>)>,
}

/// A request that a login has let in.
pub struct Admitted {
    pub login: Arc<Login>,
    pub identity: Arc<Identity>,
    /// A renewed session, for the browser.
    pub cookies: Vec<String>,
}

/// What the rules have settled for the forwarder.
#[derive(Default)]
pub struct Forwarding {
    /// The configuration's `express`.
    pub express: bool,
    /// berthgate has cookies of its own, which no backend may get.
    pub hides_cookies: bool,
    /// The smallest `max_body` among its guards.
    pub max_body: Option<u64>,
    /// The path and query that the backend gets, if a rule changed them.
    pub rewritten: Option<String>,
    /// The protocol to which it may switch.
    pub upgrade: Option<String>,
    /// What the client accepts, on a route with `compress`.
    pub encoding: Option<Encoding>,
    /// Its `Origin`, if the route's `cors` allows that.
    pub allowed_origin: Option<Box<str>>,
    /// What an error page takes over from the backend's response that it replaces.
    pub kept_headers: Box<[(&'static str, String)]>,
    pub sticky_cookies: SentCookies,
    pub hash_key: Option<Vec<u8>>,
    /// It has the `test_header` of its upstream's `rollout`.
    pub is_test: bool,
    /// Its backend gets an `Idempotency-Key`, and its upstream has `idempotency_keys`.
    pub has_idempotency_key: bool,
    /// Set if it counts as use of an upstream that runs on demand.
    pub demand: Option<Demand>,
}

pub struct Demand {
    pub _use: Use,
    /// A person is looking, who gets the waiting page in place of being held.
    pub page_load: bool,
}

/// What became of it.
#[derive(Default)]
pub struct Record {
    /// It is neither counted nor logged: a health check of berthgate itself, or a request that is decided again.
    pub quiet: bool,
    /// Of the final response, once that has begun.
    pub status: Option<u16>,
    pub content: Content,
    /// Of the response's body.
    pub bytes: u64,
    pub error: Option<Cause>,
    /// The backend's `grpc-status` blames the server.
    pub is_grpc_error: bool,
    pub tries: u32,
    /// Of the last attempt.
    pub backend: Option<SocketAddr>,
}

/// What kind of body the backend has begun to send.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Content {
    #[default]
    Ordinary,
    /// Or gRPC-Web, whose clients cannot see trailers.
    EventStream,
    Grpc,
    Tunnel,
}

impl Exchange {
    pub fn new(shared: &'static SharedState, client: IpAddr) -> Self {
        let request = RequestInfo {
            client,
            scheme: Scheme::Http,
            trusted: false,
            version: Version::Http11,
            method: None,
            authority: String::new(),
            host: String::new(),
            port: None,
            path: String::new(),
            query: None,
            id: random_id(),
            trace_id: None,
            grpc: false,
        };
        Self {
            shared,
            started: Instant::now(),
            request,
            matched: None,
            login: None,
            forwarding: Forwarding::default(),
            record: Record::default(),
        }
    }

    /// Moves it out, for a driver that must own it. What stays in its place is neither counted nor logged.
    pub fn lend(&mut self) -> Self {
        let mut stand_in = Self::new(self.shared, self.request.client);
        stand_in.record.quiet = true;
        std::mem::replace(self, stand_in)
    }

    pub fn method(&self) -> &http::Method {
        self.request.method.as_ref().unwrap_or(&http::Method::GET)
    }

    pub fn route(&self) -> Option<&Route> {
        self.matched.as_ref().map(|matched| &*matched.route)
    }

    pub fn target(&self) -> Option<&Target> {
        self.matched.as_ref().map(|matched| &matched.route.targets[matched.target])
    }

    pub fn rules(&self) -> Option<&config::Route> {
        self.target().map(|target| &*target.rules)
    }

    pub fn pool(&self) -> Option<&Arc<Pool>> {
        self.matched.as_ref()?.newer_pool.as_ref().or_else(|| self.target()?.pool.as_ref())
    }

    /// Who has logged in.
    pub fn user(&self) -> Option<&str> {
        let headers = &self.login.as_ref()?.identity.headers;
        headers.iter().find(|(name, _)| *name == "x-amzn-oidc-identity").map(|(_, subject)| subject.as_str())
    }

    /// Whether a header of the request holds a secret that only its login may see.
    pub fn is_login_secret(&self, name: &str) -> bool {
        self.login.as_ref().is_some_and(|admitted| admitted.login.is_secret(name))
    }

    pub fn path_to_rewrite(&self) -> &str {
        self.matched.as_ref().and_then(|it| it.captures.normal_path.as_deref()).unwrap_or(&self.request.path)
    }

    /// Whether the client has been sent the head of a final response.
    pub fn has_responded(&self) -> bool {
        self.record.status.is_some()
    }

    /// Whether a response of gRPC's has begun.
    pub fn streams_grpc(&self) -> bool {
        self.record.content == Content::Grpc
    }

    /// The path and query for the backend, in pieces.
    pub fn forward_target(&self) -> [&str; 3] {
        match (&self.forwarding.rewritten, &self.request.query) {
            (Some(target), _) => [target, "", ""],
            (None, Some(query)) => [&self.request.path, "?", query],
            (None, None) => [&self.request.path, "", ""],
        }
    }

    /// The request as a login needs it.
    pub fn auth_request<'a>(&'a self, request: &Request<'a>) -> AuthRequest<'a> {
        let RequestInfo { scheme, authority, host, path, query, .. } = &self.request;
        AuthRequest {
            method: request.method,
            scheme: *scheme,
            authority,
            host,
            path,
            query: query.as_deref(),
            headers: request.headers,
            upgrade: request.asks_for_websocket(),
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let Self { request, record, .. } = &*self;
        if record.quiet {
            return;
        }
        let (status, error) = match record.status {
            Some(status) => (status, record.error),
            None => {
                let cause = record.error.unwrap_or(Cause::ClientClosed);
                (cause.status(), Some(cause))
            }
        };
        let duration = self.started.elapsed();
        let target = self.target();
        target.map_or(&self.shared.unrouted, |target| &target.series).count(status, duration);
        if ACCESS_LOG.is_open() {
            let entry = Entry {
                time: SystemTime::now(),
                client: request.client,
                method: request.method.as_ref().map_or("", http::Method::as_str),
                host: &request.host,
                path: &request.path,
                status,
                bytes: record.bytes,
                duration,
                route: self.route().map(|route| route.name.as_str()),
                upstream: target.and_then(|target| target.pool.as_ref()).map(|pool| pool.name.as_str()),
                backend: record.backend,
                tries: record.tries,
                error: error.map(Cause::token),
                request_id: &request.id,
                trace_id: request.trace_id.as_deref(),
            };
            entry.log();
        }
    }
}

/// 128 random bits in hexadecimal, as nginx's `$request_id`.
pub(super) fn random_id() -> String {
    let bytes = fastrand::u128(..).to_le_bytes();
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|it| b"0123456789abcdef"[usize::from(it)]);
    String::from_utf8(digits.collect()).unwrap_or_default()
}
