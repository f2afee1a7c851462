//! Single values, parsed into types that cannot hold a bad one.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;

/// Lets a type with `FromStr` be read from a scalar, and describes it in the schema.
macro_rules! from_text {
    ($($type:ident $schema:tt),* $(,)?) => {$(
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.trim().parse().map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({"type": $schema})
            }
        }
    )*};
}
pub(super) use from_text;

from_text!(
    Span "string", Size ["string", "integer"], Cidr "string", Address ["string", "integer"], Host "string",
    Method "string", HeaderName "string", Pattern "string", Location "string",
);

/// A duration: `250ms`, `5s`, `2m`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    pub const fn secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(&text.to_ascii_lowercase()) {
            Ok(span) if span <= Duration::from_secs(366 * 86_400) => Ok(Self(span)),
            Ok(_) => Err(format!("`{text}` is longer than the limit of a year")),
            Err(_) => Err(format!("`{text}` is not a duration; write a number and a unit: 250ms, 5s, 2m")),
        }
    }
}

/// A number of bytes: `512`, `64KiB`, `10MiB`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.0)).map_err(|_| format!("`{text}` is not a size; write it like 512KiB or 10MiB"))
    }
}

/// A network, or one address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cidr(pub IpNet);

impl Cidr {
    pub fn any_contains(networks: &[Cidr], address: IpAddr) -> bool {
        networks.iter().any(|network| network.0.contains(&address))
    }
}

impl FromStr for Cidr {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse()
            .or_else(|_| text.parse::<IpAddr>().map(|address| address.to_canonical().into()))
            .map(Self)
            .map_err(|_| format!("`{text}` is not a network; write it like 10.0.0.0/8 or 2001:db8::/32"))
    }
}

/// An IP address and a port. A port alone means every IPv4 address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address(pub SocketAddr);

impl Address {
    pub const fn any(port: u16) -> Self {
        Self(SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), port))
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.replacen("localhost:", "127.0.0.1:", 1)
            .parse()
            .map(Self)
            .or_else(|_| text.strip_prefix(':').unwrap_or(text).parse().map(Self::any))
            .map_err(|_| format!("`{text}` is not an IP address and port; write it like 0.0.0.0:8080 or [::]:8080"))
    }
}

/// A host name or `*.suffix`, in lower case and without a final dot.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host(String);

impl Host {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// `.example.com` for `*.example.com`.
    pub fn suffix(&self) -> Option<&str> {
        self.0.strip_prefix('*')
    }

    /// `*.example.com` for `example.com`.
    pub fn wildcard(&self) -> Self {
        self.child("*")
    }

    /// `www.example.com` for `example.com`.
    pub fn child(&self, label: &str) -> Self {
        Self(format!("{label}.{}", self.0))
    }

    /// Whether every name that `other` stands for is also one of this pattern's.
    pub fn covers(&self, other: &Host) -> bool {
        self == other || self.suffix().is_some_and(|suffix| other.0.ends_with(suffix))
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let wildcard = name.strip_prefix("*.").or_else(|| name.strip_prefix("+."));
        if is_host_name(wildcard.unwrap_or(&name)) {
            return Ok(Self(wildcard.map_or_else(|| name.clone(), |suffix| format!("*.{suffix}"))));
        }
        Err(format!(
            "`{text}` is not a host; write api.example.com or *.example.com, in ASCII (punycode) and without scheme, port or path"
        ))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

pub(super) fn is_host_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    name.len() <= 253 && name.split('.').all(is_label)
}

/// An HTTP method, in upper case.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Method(pub http::Method);

impl FromStr for Method {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let method = text.to_ascii_uppercase().parse();
        method
            .map(Self)
            .map_err(|_| format!("`{text}` is not a method; write one for each list item, like [GET, POST]"))
    }
}

/// A header's name, in lower case.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct HeaderName(String);

impl HeaderName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is(&self, name: &str) -> bool {
        self.0.eq_ignore_ascii_case(name)
    }
}

impl FromStr for HeaderName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<http::HeaderName>()
            .map(|name| Self(name.as_str().to_owned()))
            .map_err(|_| format!("`{text}` is not a header name; use letters, digits and hyphens"))
    }
}

/// A regular expression. Matching takes time linear in the input.
#[derive(Debug, Clone)]
pub struct Pattern(pub regex::bytes::Regex);

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        regex::bytes::RegexBuilder::new(text).unicode(false).size_limit(1 << 20).build().map(Self).map_err(|error| {
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("`{text}` is not a regular expression: {cause}")
        })
    }
}

/// A place on disk or in S3.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Location {
    Disk(std::path::PathBuf),
    S3 { bucket: String, key: String },
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("`{text}` is neither a path nor s3://bucket/key");
        match text.split_once("://") {
            None if !text.is_empty() => Ok(Self::Disk(text.into())),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("s3") => {
                let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                let location = Self::S3 { bucket: bucket.to_owned(), key: key.trim_end_matches('/').to_owned() };
                is_host_name(bucket).then_some(location).ok_or_else(invalid)
            }
            _ => Err(invalid()),
        }
    }
}

impl Location {
    /// The object `name` under this directory or prefix.
    pub fn join(&self, name: &str) -> Self {
        match self {
            Self::Disk(directory) => Self::Disk(directory.join(name)),
            Self::S3 { bucket, key } => {
                Self::S3 { bucket: bucket.clone(), key: format!("{key}/{name}").trim_start_matches('/').to_owned() }
            }
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk(path) => path.display().fmt(f),
            Self::S3 { bucket, key } => write!(f, "s3://{bucket}/{key}"),
        }
    }
}
