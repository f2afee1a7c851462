//! Fills placeholders in. What a client sent is escaped for the place where it lands, so that it stays one value.

use std::borrow::Cow;

use super::exchange::Exchange;
use crate::auth::COOKIE_PREFIX;
use crate::config::{HeaderName, Input, Piece, Template};
use crate::http::path::is_unreserved;

/// What a value is, which decides what must be escaped in it.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// The file's own text, or a value that a client cannot shape.
    Safe,
    /// A path or a part of one, with its escapes.
    Path,
    Query,
    /// One value from a query, with its escapes.
    Parameter,
    /// A path and a query.
    Target,
    /// Any bytes.
    Text,
}

/// `None` if it is to be left out. No value can hold a line break, since none gets past the
/// request's parser.
pub fn render_header(exchange: &Exchange, name: &HeaderName, template: &Template) -> Option<Vec<u8>> {
    let rendered = match name.as_str() {
        "location" => render_location(exchange, template).into_bytes(),
        "cookie" | "set-cookie" => render_escaping(exchange, template, b";"),
        _ => render_escaping(exchange, template, b""),
    };
    // A tag must not plant a session, any more than a backend may.
    if name.is("set-cookie") && rendered.trim_ascii_start().starts_with(COOKIE_PREFIX.as_bytes()) {
        return None;
    }
    let may_be_absent = || {
        template.0.iter().any(|piece| matches!(piece, Piece::Input(_) | Piece::User))
            || exchange.rules().is_some_and(|rules| rules.omit_empty_headers)
    };
    if rendered.is_empty() && may_be_absent() { None } else { Some(rendered) }
}

/// For a body, which may be HTML or JSON.
pub fn render_body(exchange: &Exchange, template: &Template) -> String {
    String::from_utf8_lossy(&render_escaping(exchange, template, b"<>\"'\\`\t")).into_owned()
}

/// For `Location`, where a path that starts with `//` or `/\` would send a browser to another host.
pub fn render_location(exchange: &Exchange, template: &Template) -> String {
    let location = render_url(exchange, template);
    let is_meant = matches!(template.0.first(), Some(Piece::Text(text)) if text.starts_with("//"));
    if location.starts_with(['/', '\\']) && !is_meant {
        return format!("/{}", location.trim_start_matches(['/', '\\']));
    }
    location
}

/// For a URL, or a path with its query.
pub fn render_url(exchange: &Exchange, template: &Template) -> String {
    let mut url = Vec::new();
    for (at, piece) in template.0.iter().enumerate() {
        let (value, kind) = value(exchange, piece);
        if kind != Kind::Safe
            && let Some(host) = unfinished_host(&url)
        {
            let host_goes_on =
                matches!(template.0.get(at + 1), Some(Piece::Text(text)) if text.starts_with(['.', '-']));
            if host_goes_on {
                append(&mut url, &value, |byte| !is_unreserved(byte));
                continue;
            }
            // After `https://example.com`, neither `.other.test` nor `@other.test` may lengthen the host.
            let host_is_whole = host.contains(&b'.') && host.last().is_some_and(u8::is_ascii_alphanumeric);
            let begins_anew = matches!(
                (kind, value.first()),
                (_, None) | (Kind::Path | Kind::Target | Kind::Query, Some(b'/' | b'?'))
            );
            if host_is_whole && !begins_anew {
                url.push(b'/');
            }
        }
        let is_in_query = url.contains(&b'?');
        let is_a_value = *piece == Piece::MarkedQuery || (*piece == Piece::Query && url.ends_with(b"="));
        match kind {
            // In the place of a host, a port and an IPv6 address must stay as they are.
            Kind::Text if url.ends_with(b"//") && !is_in_query => {
                append(&mut url, &value, |byte| !is_unreserved(byte) && !b":[]".contains(&byte));
            }
            Kind::Text => append(&mut url, &value, |byte| !is_unreserved(byte)),
            Kind::Path if is_in_query => append(&mut url, &value, |byte| b"+&;".contains(&byte)),
            Kind::Query if is_in_query && is_a_value => append(&mut url, &value, |byte| b"+&;%".contains(&byte)),
            Kind::Parameter if !is_in_query => {
                let value = String::from_utf8_lossy(&value).replace('+', "%20");
                append(&mut url, value.as_bytes(), |byte| b"/\\?:@;".contains(&byte));
            }
            Kind::Safe | Kind::Path | Kind::Query | Kind::Parameter | Kind::Target => url.extend_from_slice(&value),
        }
    }
    String::from_utf8_lossy(&url).into_owned()
}

/// The host so far, if the URL has got no further than that.
fn unfinished_host(url: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = url.split_at(url.iter().position(|byte| b"/?".contains(byte))?);
    let host = rest.strip_prefix(b"//")?;
    let is_absolute = scheme.is_empty() || scheme.ends_with(b":");
    (is_absolute && !host.iter().any(|byte| b"/?#".contains(byte))).then_some(host)
}

fn render_escaping(exchange: &Exchange, template: &Template, special: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    for piece in &template.0 {
        let (value, kind) = value(exchange, piece);
        if kind == Kind::Safe || special.is_empty() {
            out.extend_from_slice(&value);
        } else {
            append(&mut out, &value, |byte| special.contains(&byte));
        }
    }
    out
}

fn append(out: &mut Vec<u8>, value: &[u8], needs_escape: impl Fn(u8) -> bool) {
    for byte in value.iter().copied() {
        if needs_escape(byte) {
            out.extend_from_slice(percent_encoding::percent_encode_byte(byte).as_bytes());
        } else {
            out.push(byte);
        }
    }
}

fn value<'a>(exchange: &'a Exchange, piece: &'a Piece) -> (Cow<'a, [u8]>, Kind) {
    let request = &exchange.request;
    let query = request.query.as_deref().unwrap_or_default();
    let captures = exchange.matched.as_ref().map(|matched| &matched.captures);
    let (text, kind) = match piece {
        Piece::Text(text) => (text.as_str(), Kind::Safe),
        Piece::Scheme => (request.scheme.as_str(), Kind::Safe),
        Piece::Host => (request.host.as_str(), Kind::Safe),
        Piece::Path => (exchange.path_to_rewrite(), Kind::Path),
        Piece::MarkedQuery if !query.is_empty() => return (format!("?{query}").into_bytes().into(), Kind::Query),
        Piece::JoinedQuery if !query.is_empty() => return (format!("&{query}").into_bytes().into(), Kind::Query),
        Piece::Query | Piece::MarkedQuery | Piece::JoinedQuery => (query, Kind::Query),
        Piece::ClientIp => return (request.client.to_string().into_bytes().into(), Kind::Safe),
        Piece::RequestId => (request.id.as_str(), Kind::Text),
        Piece::User => (exchange.user().unwrap_or_default(), Kind::Text),
        Piece::Group(at) => (captures.and_then(|it| it.groups.get(*at)).map_or("", String::as_str), Kind::Path),
        Piece::Input(input) => return input_value(exchange, input),
    };
    (text.as_bytes().into(), kind)
}

fn input_value<'a>(exchange: &'a Exchange, input: &Input) -> (Cow<'a, [u8]>, Kind) {
    let mut captured = exchange.matched.iter().flat_map(|matched| &matched.captures.inputs);
    let value = captured.find(|(known, _)| known == input).map_or(&[][..], |(_, value)| value);
    match input {
        Input::Header(_) | Input::Cookie(_) | Input::ForwardedFor => (value.into(), Kind::Text),
        Input::Parameter(_) => (value.into(), Kind::Parameter),
        Input::RequestUri => (value.into(), Kind::Target),
        Input::PeerIp | Input::Port | Input::ListenerScheme | Input::RandomId => (value.into(), Kind::Safe),
    }
}
