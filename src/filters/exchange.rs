//! One request from its head to its log line.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::attempts::Attempts;
use super::login::Admitted;
use super::{Cause, Encoding, SharedState};
use crate::config::{self, Scheme};
use crate::router::{Route, Target};
use crate::telemetry::{ACCESS_LOG, Entry};

const CONNECT: Duration = Duration::from_secs(3);
const SILENCE: Duration = Duration::from_secs(60);
/// For WebSockets, gRPC and event streams, where silence is normal.
const LONG_SILENCE: Duration = Duration::from_secs(3600);

/// It is counted and logged when it is dropped, so no way of ending can miss that.
pub struct Exchange {
    pub(super) shared: &'static SharedState,
    pub started: Instant,
    /// The real client: behind trusted proxies, the one that they name.
    pub(super) client: IpAddr,
    pub(super) scheme: Scheme,
    /// The peer is one of `trusted_proxies`.
    pub(super) trusted: bool,
    /// `None` if the head could not be read.
    pub(super) method: Option<http::Method>,
    /// As it was sent, with its port.
    pub(super) authority: String,
    pub(super) host: String,
    pub(super) port: Option<u16>,
    /// With dot segments resolved.
    pub(super) path: String,
    pub(super) query: Option<String>,
    /// What the backend gets, if a rule changed it.
    pub(super) rewritten: Option<String>,
    pub(super) groups: Vec<String>,
    pub(super) id: String,
    pub(super) trace_id: Option<String>,
    /// The route, and the position of the chosen target in it.
    pub(super) route: Option<(Arc<Route>, usize)>,
    pub(super) admitted: Option<Admitted>,
    /// berthgate has cookies of its own, which no backend may get.
    pub(super) hides_cookies: bool,
    pub(super) attempts: Attempts,
    pub(super) long_lived: bool,
    pub grpc: bool,
    /// What the client accepts, on a route with `compress`.
    pub encoding: Option<Encoding>,
    /// The configuration allows the express lane.
    pub express: bool,
    /// It is neither counted nor logged: a health check of berthgate itself, or a request that is decided again.
    pub(super) quiet: bool,
    /// 0 until a response has begun.
    pub(super) status: u16,
    pub(super) error: Option<Cause>,
    /// Of the response's body.
    pub bytes: u64,
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub connect: Duration,
    pub response: Duration,
    pub idle: Duration,
    pub body: Option<u64>,
}

impl Exchange {
    pub fn new(shared: &'static SharedState, client: IpAddr) -> Self {
        Self {
            shared,
            started: Instant::now(),
            client,
            scheme: Scheme::Http,
            trusted: false,
            method: None,
            authority: String::new(),
            host: String::new(),
            port: None,
            path: String::new(),
            query: None,
            rewritten: None,
            groups: Vec::new(),
            id: String::new(),
            trace_id: None,
            route: None,
            admitted: None,
            hides_cookies: false,
            attempts: Attempts::default(),
            long_lived: false,
            grpc: false,
            encoding: None,
            express: false,
            quiet: false,
            status: 0,
            error: None,
            bytes: 0,
        }
    }

    pub fn method(&self) -> &http::Method {
        self.method.as_ref().unwrap_or(&http::Method::GET)
    }

    pub fn limits(&self) -> Limits {
        let rules = self.rules();
        let set = rules.map(|rules| rules.timeouts).unwrap_or_default();
        Limits {
            connect: set.connect.map_or(CONNECT, |span| span.0),
            response: set.response.map_or(if self.grpc { LONG_SILENCE } else { SILENCE }, |span| span.0),
            idle: set.idle.map_or(if self.grpc || self.long_lived { LONG_SILENCE } else { SILENCE }, |span| span.0),
            body: rules.and_then(|rules| rules.max_body).map(|size| size.0),
        }
    }

    pub fn sets_longer_idle(&self) -> bool {
        self.rules().and_then(|rules| rules.timeouts.idle).is_some_and(|idle| idle.0 > self.limits().response)
    }

    pub fn compresses(&self) -> bool {
        self.rules().is_some_and(|rules| rules.compress)
    }

    /// Whether the client has been sent the head of a final response.
    pub fn has_responded(&self) -> bool {
        self.status != 0
    }

    /// Whether the client should be asked to close its connection.
    pub fn is_last(&self) -> bool {
        self.shared.is_draining()
    }

    /// Records why a request ended early. The first cause stays.
    pub fn abort(&mut self, cause: Cause) {
        self.error.get_or_insert(cause);
    }

    pub(super) fn target(&self) -> Option<&Target> {
        self.route.as_ref().map(|(route, at)| &route.targets[*at])
    }

    pub(super) fn rules(&self) -> Option<&config::Route> {
        self.target().map(|target| &*target.rules)
    }

    /// 128 random bits in hexadecimal, as nginx's `$request_id`.
    pub(super) fn new_id() -> String {
        let bits = fastrand::u128(..);
        let digits = (0..32).map(|at| b"0123456789abcdef"[(bits >> (4 * at)) as usize & 15]);
        String::from_utf8(digits.collect()).unwrap_or_default()
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.quiet {
            return;
        }
        let error = self.error.or((self.status == 0).then_some(Cause::ClientClosed));
        let status = error.filter(|_| self.status == 0).map_or(self.status, Cause::status);
        let (duration, target) = (self.started.elapsed(), self.target());
        target.map_or(&self.shared.unrouted, |target| &target.series).count(status, duration);
        if ACCESS_LOG.is_open() {
            let entry = Entry {
                time: SystemTime::now(),
                client: self.client,
                method: self.method.as_ref().map_or("", http::Method::as_str),
                host: &self.host,
                path: &self.path,
                status,
                bytes: self.bytes,
                duration,
                route: self.route.as_ref().map(|(route, _)| route.name.as_str()),
                upstream: target.and_then(|target| target.pool.as_ref()).map(|pool| pool.name.as_str()),
                backend: self.attempts.last,
                tries: self.attempts.count,
                error: error.map(Cause::token),
                request_id: &self.id,
                trace_id: self.trace_id.as_deref(),
            };
            entry.log();
        }
    }
}
