//! Which responses `compress` applies to, and in which encoding.

use http::{HeaderMap, header};

use super::{Exchange, Request, has_token};

/// A smaller body would hardly shrink.
const SHORTEST: u64 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Gzip,
    Brotli,
    Zstd,
}

impl Encoding {
    pub fn as_str(self) -> &'static str {
        ["gzip", "br", "zstd"][self as usize]
    }

    /// The one that the client weighs highest; among equals, the one that costs the least CPU for its gain.
    pub(super) fn accepted(request: &Request<'_>) -> Option<Self> {
        let items = request
            .values("accept-encoding")
            .filter_map(|line| str::from_utf8(line).ok())
            .flat_map(|line| line.split(','));
        let weights: Vec<(&str, f32)> = items
            .map(|item| match item.split_once(';') {
                Some((name, q)) => {
                    (name.trim(), q.split_once('=').and_then(|(_, q)| q.trim().parse().ok()).unwrap_or(0.0))
                }
                None => (item.trim(), 1.0),
            })
            .collect();
        let weight = |name: &str| weights.iter().find(|(listed, _)| listed.eq_ignore_ascii_case(name)).map(|(_, q)| *q);
        let offers =
            [Self::Gzip, Self::Brotli, Self::Zstd].map(|it| (it, weight(it.as_str()).or(weight("*")).unwrap_or(0.0)));
        offers.into_iter().filter(|(_, q)| *q > 0.0).max_by(|a, b| a.1.total_cmp(&b.1)).map(|(encoding, _)| encoding)
    }
}

impl Exchange {
    /// Whether the route may compress this response for some client, so that it varies by `Accept-Encoding`.
    pub fn is_compressible(&self, status: u16, headers: &HeaderMap) -> bool {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let kind = text(header::CONTENT_TYPE)
            .and_then(|kind| kind.split(';').next())
            .unwrap_or_default()
            .trim()
            .to_ascii_lowercase();
        let is_text = match kind.split_once('/') {
            Some(("text", sub)) => sub != "event-stream",
            Some(("application", sub)) if sub.starts_with("grpc") => false,
            Some(("application", "json" | "javascript" | "x-javascript" | "xml" | "wasm" | "x-ndjson")) => true,
            _ => kind.ends_with("+json") || kind.ends_with("+xml"),
        };
        self.compresses()
            && is_text
            && !matches!(status, 204 | 206 | 304)
            && !headers.contains_key(header::CONTENT_ENCODING)
            && !headers.get_all(header::CACHE_CONTROL).iter().any(|value| has_token(value.as_bytes(), "no-transform"))
            && text(header::CONTENT_LENGTH)
                .and_then(|length| length.parse::<u64>().ok())
                .is_none_or(|length| length >= SHORTEST)
    }
}
