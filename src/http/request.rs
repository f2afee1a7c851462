//! A request as a codec shows it to the filters, whatever its protocol.

use std::net::IpAddr;

use httparse::Header;

use super::cause::Cause;
use super::fields::{cookie_pairs, has_token, value_in_any_case};
use super::framing::Body;

/// Who is at the other end of a connection, as the PROXY header tells it if there is one.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    pub ip: IpAddr,
    /// The port that the client dialled, if a PROXY header told it.
    pub dialled_port: Option<u16>,
    /// The position of its listener in the configuration.
    pub listener: usize,
    /// berthgate terminates its TLS.
    pub tls: bool,
    /// It came past `max_connections`.
    pub surplus: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Http10,
    Http11,
    Http2,
}

pub struct Request<'a> {
    pub version: Version,
    pub method: &'a str,
    /// The path and the query.
    pub target: &'a str,
    /// `Host`, or what overrides it. Empty if the request has none.
    pub authority: &'a str,
    pub headers: &'a [Header<'a>],
    pub body: Body,
    /// It asks to switch to a protocol in its `Upgrade` header, and has the form that this needs.
    pub upgrade: bool,
}

impl<'a> Request<'a> {
    pub fn values(&self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        self.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value)
    }

    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.values(name).next()
    }

    pub fn asks_for_websocket(&self) -> bool {
        self.upgrade && self.method == "GET" && self.values("upgrade").any(|list| has_token(list, "websocket"))
    }

    pub fn cookie(&self, name: &str) -> Option<&'a [u8]> {
        let mut pairs = self.values("cookie").flat_map(cookie_pairs);
        pairs.find_map(|pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }

    pub fn cookie_in_any_case(&self, name: &str) -> Option<&'a [u8]> {
        self.values("cookie").flat_map(cookie_pairs).find_map(|pair| value_in_any_case(pair, name))
    }

    /// The first value of a query parameter whose name is this one in any letter case, as it was sent.
    pub fn raw_parameter(&self, name: &str) -> Option<&'a str> {
        let mut pairs = self.path_and_query().1?.split('&').filter_map(|pair| pair.split_once('='));
        pairs.find(|(sent, _)| sent.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The decoded values of a query parameter.
    pub fn parameters(&self, name: &str) -> impl Iterator<Item = std::borrow::Cow<'a, str>> {
        let pairs = url::form_urlencoded::parse(self.path_and_query().1.unwrap_or_default().as_bytes());
        pairs.filter(move |(key, _)| key == name).map(|(_, value)| value)
    }

    pub fn path_and_query(&self) -> (&'a str, Option<&'a str>) {
        self.target.split_once('?').map_or((self.target, None), |(path, query)| (path, Some(query)))
    }

    /// The host as it is matched (lower case, no port, no final dot), and the port.
    pub fn host(&self) -> Result<(String, Option<u16>), Cause> {
        const INVALID: Cause = Cause::Malformed("the host is not valid");
        let (name, port) = match self.authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
            Some((name, "")) => (name, None),
            Some((name, port)) if !port.starts_with('+') => (name, Some(port.parse().map_err(|_| INVALID)?)),
            Some(_) => return Err(INVALID),
            None => (self.authority, None),
        };
        let valid = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
            Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
            None => {
                let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_'));
                plain
                    && name.len() <= 254
                    && !name.starts_with('.')
                    && !name.as_bytes().windows(2).any(|pair| pair == b"..")
            }
        };
        valid.then(|| (name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase(), port)).ok_or(INVALID)
    }
}
