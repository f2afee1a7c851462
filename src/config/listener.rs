//! `listeners`: the ports for clients.

use std::num::NonZeroU16;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Address, Cidr};

/// A port for clients.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Listener {
    pub address: Address,
    /// Require a PROXY v1 or v2 header on every connection.
    pub proxy_protocol: bool,
    /// Networks whose `X-Forwarded-*` headers are believed.
    pub trusted_proxies: Vec<Cidr>,
    /// What the client spoke: `https` where the NLB terminates TLS.
    pub scheme: Scheme,
    /// End TLS here, with `certificates` or `acme`.
    pub tls: bool,
    /// Answer plain HTTP with a redirect to the same URL over HTTPS.
    pub redirect_to_https: bool,
    /// The container's port that previews are reached on through this listener. Default: `previews.port`.
    pub preview_port: Option<NonZeroU16>,
    /// Previews need the cookie that their page sets.
    pub preview_cookie: bool,
}

impl Default for Listener {
    fn default() -> Self {
        Self {
            address: Address::any(8080),
            proxy_protocol: false,
            trusted_proxies: Vec::new(),
            scheme: Scheme::Http,
            tls: false,
            redirect_to_https: false,
            preview_port: None,
            preview_cookie: false,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    pub fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }
}
