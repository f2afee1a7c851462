//! `compress`: which responses it applies to, in which encoding, and what that does to their heads.

use super::exchange::Exchange;
use crate::config;
use crate::http::encoder::Encoding;
use crate::http::fields::{has_token, items};
use crate::http::{Body, Request, Response};

/// A smaller body would hardly shrink.
const SHORTEST: u64 = 256;

/// What `compress` does to one response.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    None,
    /// It goes on as it is, but another request could have got it compressed.
    Varies,
    Encode(Encoding),
}

/// The encoding that the client weighs highest; among equals, the one that costs the least CPU for its gain.
pub(super) fn accepted(rules: &config::Route, request: &Request<'_>) -> Option<Encoding> {
    if !rules.compress {
        return None;
    }
    // The last of equals wins.
    const OFFERED: [Encoding; 3] = [Encoding::Gzip, Encoding::Brotli, Encoding::Zstd];
    let mut weights = [None; OFFERED.len()];
    let mut for_others = None;
    for (name, weight) in request.values("accept-encoding").flat_map(items).filter_map(weighted) {
        match OFFERED.iter().position(|offer| name.eq_ignore_ascii_case(offer.as_str())) {
            Some(at) => weights[at] = weights[at].or(Some(weight)),
            None if name == "*" => for_others = for_others.or(Some(weight)),
            None => {}
        }
    }
    let offers = OFFERED.into_iter().zip(weights.map(|weight| weight.or(for_others).unwrap_or(0.0)));
    offers.filter(|(_, weight)| *weight > 0.0).max_by(|a, b| a.1.total_cmp(&b.1)).map(|(encoding, _)| encoding)
}

/// The name and the weight in an item such as `gzip;q=0.5`.
fn weighted(item: &[u8]) -> Option<(&str, f32)> {
    let item = str::from_utf8(item).ok()?;
    let Some((name, parameter)) = item.split_once(';') else { return Some((item, 1.0)) };
    let weight = parameter.split_once('=').and_then(|(_, weight)| weight.trim().parse().ok());
    Some((name.trim(), weight.unwrap_or(0.0)))
}

impl Compression {
    pub fn of(exchange: &Exchange, response: &Response<'_>) -> Self {
        if !exchange.rules().is_some_and(|rules| rules.compress) || !is_compressible(response) {
            return Self::None;
        }
        match exchange.forwarding.encoding {
            Some(encoding) if response.body != Body::None && exchange.method() != http::Method::HEAD => {
                Self::Encode(encoding)
            }
            _ => Self::Varies,
        }
    }

    /// Gives `emit` one of the response's fields, unless it holds only for the bytes that the backend sent.
    pub fn pass_field(self, name: &str, value: &[u8], mut emit: impl FnMut(&str, &[u8])) {
        if !matches!(self, Self::Encode(_)) {
            emit(name, value);
        } else if name.eq_ignore_ascii_case("etag") && !value.starts_with(b"W/") {
            // A strong tag promises the same bytes.
            emit(name, &[b"W/", value].concat());
        } else if !name.eq_ignore_ascii_case("accept-ranges") {
            emit(name, value);
        }
    }

    /// `varies` says that the head names `Accept-Encoding` in `Vary` already.
    pub fn add_fields(self, varies: bool, mut emit: impl FnMut(&str, &[u8])) {
        if self != Self::None && !varies {
            emit("Vary", b"Accept-Encoding");
        }
        if let Self::Encode(encoding) = self {
            emit("Content-Encoding", encoding.as_str().as_bytes());
        }
    }
}

/// Whether a field of a response names `Accept-Encoding` in `Vary`.
pub fn is_vary(name: &str, value: &[u8]) -> bool {
    name.eq_ignore_ascii_case("vary") && has_token(value, "accept-encoding")
}

fn is_compressible(response: &Response<'_>) -> bool {
    response.header("content-type").is_some_and(is_text)
        && !matches!(response.status, ..200 | 204 | 206 | 304)
        && !matches!(response.body, Body::Length(..SHORTEST))
        && response.header("content-encoding").is_none()
        && !response.values("cache-control").any(|value| has_token(value, "no-transform"))
}

fn is_text(content_type: &[u8]) -> bool {
    let essence = content_type.split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii();
    let Ok(essence) = str::from_utf8(essence) else { return false };
    if essence.bytes().any(|byte| byte.is_ascii_uppercase()) {
        return is_text(essence.to_ascii_lowercase().as_bytes());
    }
    match essence.split_once('/') {
        Some(("text", subtype)) => subtype != "event-stream",
        Some(("application", subtype)) if subtype.starts_with("grpc") => false,
        Some(("application", "json" | "javascript" | "x-javascript" | "xml" | "wasm" | "x-ndjson")) => true,
        _ => essence.ends_with("+json") || essence.ends_with("+xml"),
    }
}
