//! What a controller adds to a table.

use std::sync::Arc;

use super::route::Attributes;
use crate::config::{self, Host, Upstream};
use crate::telemetry::Problem;
use crate::upstream::EndpointSet;

#[derive(Default)]
pub struct Extension {
    pub upstreams: Vec<ExtraUpstream>,
    pub routes: Vec<ExtraRoute>,
    pub problems: Vec<Problem>,
    /// The controller gives clients cookies that no backend may get.
    pub sets_cookies: bool,
    /// A request for `/` at an IP address is to be answered as a health check.
    pub root_is_health_check: bool,
}

pub struct ExtraUpstream {
    pub name: String,
    pub spec: Upstream,
    pub endpoints: EndpointSet,
}

pub struct ExtraRoute {
    pub name: String,
    pub source: String,
    pub hosts: Vec<Host>,
    pub rules: Arc<config::Route>,
    /// The upstream of each target. Never empty. A target without one answers 404.
    pub upstreams: Vec<Option<String>>,
    pub attributes: Attributes,
}
