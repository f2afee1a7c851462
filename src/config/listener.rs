//! `listeners`: the ports for clients.

use std::num::NonZeroU16;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::from_text;
use super::{Address, Cidr};

/// A port for clients.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Listener {
    pub address: Address,
    /// Require a PROXY v1 or v2 header on every connection.
    pub proxy_protocol: bool,
    /// With `proxy_protocol`, the networks that may connect. Default: any.
    pub proxy_protocol_peers: Option<Vec<Cidr>>,
    /// Networks whose `X-Forwarded-*` headers are believed.
    pub trusted_proxies: Vec<Cidr>,
    /// The most entries of `X-Forwarded-For` that are believed, from its right end. Default: no limit.
    pub trusted_hops: Option<NonZeroU16>,
    /// What the client spoke: `https` where the NLB terminates TLS.
    pub scheme: Scheme,
    /// End TLS here, with `certificates` or `acme`.
    pub tls: bool,
    /// With `tls`, the oldest version that clients may speak: 1.2 (the default) or 1.3.
    pub tls_min_version: TlsVersion,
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
            proxy_protocol_peers: None,
            trusted_proxies: Vec::new(),
            trusted_hops: None,
            scheme: Scheme::Http,
            tls: false,
            tls_min_version: TlsVersion::Tls12,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TlsVersion {
    Tls12,
    Tls13,
}

from_text!(TlsVersion ["string", "number"]);

impl FromStr for TlsVersion {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().trim_start_matches("tls").trim_start_matches(['v', ' ']) {
            "1.2" => Ok(Self::Tls12),
            "1.3" => Ok(Self::Tls13),
            _ => Err(format!("`{text}` is not a version of TLS that berthgate speaks; write 1.2 or 1.3")),
        }
    }
}
