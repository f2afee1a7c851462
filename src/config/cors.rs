//! `cors`: which other sites' scripts may read a route's responses.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::refuse;
use super::values::from_text;
use super::{Fault, HeaderName, Host, Method, Scheme, Span};

/// Lets scripts on other origins call the route.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cors {
    /// Such as `https://app.example.com` or `https://*.example.com`, or `*` for all.
    pub origins: Vec<OriginPattern>,
    /// They may send cookies and passwords.
    pub credentials: bool,
    /// The methods that they may use. Default: those that the route allows.
    pub methods: Option<Vec<Method>>,
    /// The headers that they may send. Default: any.
    pub headers: Option<Vec<HeaderName>>,
    /// The response headers that they may read, beside the few that are always open.
    pub expose: Vec<HeaderName>,
    /// How long a browser may remember the answer to a preflight. Default: 10m.
    pub max_age: Option<Span>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum OriginPattern {
    Any,
    /// In lower case, and without a default port, as browsers send it.
    Exact(String),
    /// What comes before and behind the `*`.
    Subdomains {
        prefix: String,
        suffix: String,
    },
}

from_text!(OriginPattern "string");

impl Cors {
    pub fn is_open_to_all(&self) -> bool {
        self.origins.contains(&OriginPattern::Any)
    }

    pub fn allows(&self, origin: &str) -> bool {
        self.origins.iter().any(|pattern| pattern.matches(origin))
    }

    pub(super) fn check(&self) -> Result<(), Fault> {
        if self.origins.is_empty() {
            return refuse("origins", "name the sites that may call this route, like https://app.example.com");
        }
        if self.credentials && self.is_open_to_all() {
            return refuse("origins", "with `credentials`, `*` would let every site act as your users; name the sites");
        }
        Ok(())
    }
}

impl OriginPattern {
    fn matches(&self, origin: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Exact(own) => own == origin,
            Self::Subdomains { prefix, suffix } => {
                let labels = origin.strip_prefix(prefix.as_str()).and_then(|rest| rest.strip_suffix(suffix.as_str()));
                labels.is_some_and(super::values::is_host_name)
            }
        }
    }
}

impl FromStr for OriginPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A tag cannot hold `*`.
        if text == "*" || text == "+" {
            return Ok(Self::Any);
        }
        let invalid = || format!("`{text}` is not an origin; write it like https://app.example.com, without a path");
        let lower = text.to_ascii_lowercase();
        let (scheme, authority) = lower.strip_suffix('/').unwrap_or(&lower).split_once("://").ok_or_else(invalid)?;
        if scheme.is_empty() || !scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte)) {
            return Err(invalid());
        }
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => {
                (host, Some(port.parse::<u16>().map_err(|_| invalid())?))
            }
            _ => (authority, None),
        };
        let default =
            [Scheme::Http, Scheme::Https].into_iter().find(|it| it.as_str() == scheme).map(Scheme::default_port);
        let port = port.filter(|port| Some(*port) != default).map(|port| format!(":{port}")).unwrap_or_default();
        if let Some(address) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            let address: std::net::Ipv6Addr = address.parse().map_err(|_| invalid())?;
            return Ok(Self::Exact(format!("{scheme}://[{address}]{port}")));
        }
        let host: Host = host.parse().map_err(|_| invalid())?;
        Ok(match host.suffix() {
            Some(domain) => Self::Subdomains { prefix: format!("{scheme}://"), suffix: format!("{domain}{port}") },
            None => Self::Exact(format!("{scheme}://{host}{port}")),
        })
    }
}

#[test]
fn a_pattern_matches_whole_origins_as_browsers_send_them() {
    for (pattern, origin, expected) in [
        ("HTTPS://App.Example.com:443/", "https://app.example.com", true),
        ("https://app.example.com", "http://app.example.com", false),
        ("https://app.example.com", "https://app.example.com:8443", false),
        ("http://[0::1]:3000", "http://[::1]:3000", true),
        ("capacitor://localhost", "capacitor://localhost", true),
        ("https://+.example.com", "https://a.b.example.com", true),
        ("https://*.example.com", "https://example.com", false),
        ("https://*.example.com", "https://badexample.com", false),
        ("https://*.example.com", "https://a.example.com.other.test", false),
        ("https://*.example.com", "https://other.test/.example.com", false),
        ("https://*.example.com:8443", "https://a.example.com", false),
        ("https://*.example.com", "null", false),
    ] {
        assert_eq!(pattern.parse::<OriginPattern>().unwrap().matches(origin), expected, "{pattern} and {origin}");
    }
    for pattern in ["null", "example.com", "https://example.com/app", "https://a*.example.com", "https://a:b@c", "://a"]
    {
        assert!(pattern.parse::<OriginPattern>().is_err(), "{pattern}");
    }
}
