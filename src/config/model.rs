//! The file's top level. The comments here are also the schema's descriptions.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use super::de::from_node;
use super::node::Node;
use super::{
    Acme, Address, Auth, CertificateFiles, Host, Listener, Location, Owners, Previews, Route, Secret, Server, Span,
    TaskHosts, Upstream,
};

/// berthgate's configuration. Every key is optional.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Worker threads. Default: the CPUs that the container may use.
    pub threads: Option<NonZeroU32>,
    /// `false` sends the requests that pingora-proxy can serve through it: idempotent ones without a body.
    pub express: bool,
    /// Match and rewrite paths with their escapes decoded, as nginx does, so that `%2F` is a slash.
    pub decode_paths: bool,
    /// Client connections past which requests get 503. Default: what the descriptor limit allows.
    pub max_connections: Option<NonZeroU32>,
    /// DNS servers. Default: the system's.
    pub resolvers: Vec<Server>,
    /// Where clients connect. Default: 0.0.0.0:8080.
    pub listeners: Vec<Listener>,
    /// PEM files for listeners with `tls`. The first serves clients that name no known host.
    pub certificates: Vec<CertificateFiles>,
    /// Certificates from a CA such as Let's Encrypt.
    pub acme: Option<Acme>,
    /// A host name for each task.
    pub task_hosts: Vec<TaskHosts>,
    /// A task for each branch, launched through an API or a page.
    pub previews: Option<Previews>,
    /// Logins, by the name that routes and tags use.
    pub auth: BTreeMap<String, Auth>,
    pub admin: Admin,
    /// `stdout`, `none` or a path.
    pub access_log: String,
    /// A directory or `s3://bucket/prefix`: what replicas share and restarts keep.
    pub state: Option<Location>,
    /// Signs sticky cookies. Give every replica the same one.
    pub sticky_secret: Option<Secret>,
    pub drain: Drain,
    pub discovery: Discovery,
    /// Route and upstream options for all routes, tagged ones too.
    pub defaults: Defaults,
    /// Groups of backends, by name.
    pub upstreams: BTreeMap<String, Upstream>,
    pub routes: Vec<Route>,
    #[serde(skip)]
    pub page_files: super::PageFiles,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            threads: None,
            express: true,
            decode_paths: false,
            max_connections: None,
            resolvers: Vec::new(),
            listeners: vec![Listener::default()],
            certificates: Vec::new(),
            acme: None,
            task_hosts: Vec::new(),
            previews: None,
            auth: BTreeMap::new(),
            admin: Admin::default(),
            access_log: "stdout".to_owned(),
            state: None,
            sticky_secret: None,
            drain: Drain::default(),
            discovery: Discovery::default(),
            defaults: Defaults::default(),
            upstreams: BTreeMap::new(),
            routes: Vec::new(),
            page_files: BTreeMap::new(),
        }
    }
}

impl Config {
    /// The container's port that previews are reached on through a listener. `None` for the only mapped one.
    pub fn preview_port(&self, listener: &Listener) -> Option<u16> {
        listener.preview_port.or(self.previews.as_ref()?.port).map(u16::from)
    }

    /// Every secret, with its key.
    pub fn secrets(&mut self) -> impl Iterator<Item = (&'static str, &mut Secret)> {
        [("admin.token", &mut self.admin.token), ("sticky_secret", &mut self.sticky_secret)]
            .into_iter()
            .filter_map(|(key, secret)| Some((key, secret.as_mut()?)))
            .chain(
                self.previews
                    .iter_mut()
                    .filter_map(|it| Some(("previews.auth.cookie_secret", it.auth.cookie_secret.as_mut()?))),
            )
            .chain(self.auth.values_mut().flat_map(Auth::secrets))
    }
}

/// The port for metrics, health and the API.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    /// Default: 0.0.0.0:9090.
    pub address: Address,
    /// Opens the API to callers that are not on loopback.
    pub token: Option<Secret>,
}

impl Default for Admin {
    fn default() -> Self {
        Self { address: Address::any(9090), token: None }
    }
}

/// What follows SIGTERM. Both times count from the signal.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Drain {
    /// How long new connections are still accepted. Default: 5s.
    pub delay: Span,
    /// When whatever is still open is cut. Default: 25s.
    pub timeout: Span,
}

impl Default for Drain {
    fn default() -> Self {
        Self { delay: Span::secs(5), timeout: Span::secs(25) }
    }
}

/// Where tagged services are looked for.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Discovery {
    /// The time between two looks. Default: 5s.
    pub interval: Span,
    pub cloud_map: Namespaces,
    pub ecs: Clusters,
    pub events: Option<Events>,
    /// The hosts that tags may claim. Default: any.
    pub allowed_hosts: Option<Vec<Host>>,
    /// For a host or `*.suffix`, the services that may claim it, as patterns of `CLUSTER/SERVICE`.
    pub owners: Owners,
    /// An inventory in `state` that is older than this is not used. Default: any age.
    pub max_state_age: Option<Span>,
}

impl Default for Discovery {
    fn default() -> Self {
        Self {
            interval: Span::secs(5),
            cloud_map: Namespaces::default(),
            ecs: Clusters::default(),
            events: None,
            allowed_hosts: None,
            owners: Owners::default(),
            max_state_age: None,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Namespaces {
    /// Cloud Map namespaces, by name or id.
    pub namespaces: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Clusters {
    /// ECS clusters, by name or ARN.
    pub clusters: Vec<String>,
}

/// ECS task events. Give one of the two keys.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Events {
    /// An SNS topic, to which each replica subscribes a queue of its own.
    pub topic_arn: Option<String>,
    /// An SQS queue, for a single replica.
    pub queue_url: Option<String>,
}

impl Defaults {
    /// A route and an upstream with nothing but the defaults.
    pub fn plain(&self) -> (Route, Upstream) {
        // Both were checked when the file was loaded.
        let upstream = super::ca_file::remembering(&self.ca_files, || from_node(&self.upstream));
        (from_node(&self.route).unwrap_or_default(), upstream.unwrap_or_default())
    }
}

/// `defaults`, kept untyped so that it can be merged into each service's tags.
#[derive(Debug, Clone, Default, PartialEq, JsonSchema)]
pub struct Defaults {
    #[schemars(skip)]
    pub(super) route: Node,
    #[schemars(skip)]
    pub(super) upstream: Node,
    #[schemars(skip)]
    pub(super) ca_files: super::ca_file::Outcomes,
}

impl<'de> Deserialize<'de> for Defaults {
    /// Only lets the key through: the loader fills the value in.
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        serde::de::IgnoredAny::deserialize(from).map(|_| Self::default())
    }
}
