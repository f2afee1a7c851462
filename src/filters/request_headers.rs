//! The fields that a backend gets: the client's, `X-Forwarded-*`, a login's, and `request_headers`.

use http::HeaderMap;

use super::exchange::Exchange;
use super::placeholders::render;
use crate::auth::{COOKIE_PREFIX, signed_cookie};
use crate::http::fields::{cookie_pairs, has_token, is_hop_by_hop, may_name_headers};
use crate::http::{Peer, Request};
use crate::telemetry::write_ip;

/// Gives `emit` each end-to-end field for the backend.
pub fn forward(exchange: &Exchange, request: &Request<'_>, peer: &Peer, mut emit: impl FnMut(&str, &[u8])) {
    let (Some(rules), Some(pool)) = (exchange.rules(), exchange.pool()) else { return };
    emit("Host", pool.fixed_host.as_deref().or(sent_host(exchange)).unwrap_or("localhost").as_bytes());
    let mut add = |name: &str, value: &[u8]| {
        if !is_withheld(exchange, name) {
            emit(name, value);
        }
    };
    add_clients_own(exchange, request, &mut add);
    add_forwarded(exchange, request, peer, &mut add);
    for (name, value) in exchange.login.iter().flat_map(|login| &login.identity.headers) {
        add(name, value.as_bytes());
    }
    for (name, value) in &rules.request_headers.set {
        emit(name.as_str(), render(exchange, value).as_bytes());
    }
}

/// Some backends merge trailers into the headers, so nothing may come that way which a rule has judged there.
pub fn filter_trailers(exchange: &Exchange, trailers: &mut HeaderMap) {
    let is_refused = |name: &str| kind(name) != Kind::Other || name == "authorization" || is_withheld(exchange, name);
    let refused: Vec<_> = trailers.keys().filter(|name| is_refused(name.as_str())).cloned().collect();
    for name in refused {
        trailers.remove(name);
    }
}

/// Whether the route replaces or removes a field, or it holds a login's secret.
fn is_withheld(exchange: &Exchange, name: &str) -> bool {
    exchange.rules().is_some_and(|rules| rules.request_headers.displaces(name))
        || exchange.login.as_ref().is_some_and(|admitted| admitted.login.is_secret(name))
}

/// Only HTTP/1.0 can come without a host.
fn sent_host(exchange: &Exchange) -> Option<&str> {
    Some(exchange.request.authority.as_str()).filter(|host| !host.is_empty())
}

fn add_clients_own(exchange: &Exchange, request: &Request<'_>, add: &mut impl FnMut(&str, &[u8])) {
    let trusted = exchange.request.trusted;
    let nominated: Vec<_> = request.values("connection").filter(|value| may_name_headers(value)).collect();
    let mut cookies = 0;
    for header in request.headers {
        let passes = match kind(header.name) {
            Kind::HopByHop | Kind::Own => false,
            Kind::Forwarding => trusted && !header.name.contains('_'),
            Kind::Login => {
                trusted && !header.name.contains('_') && exchange.rules().is_some_and(|rules| rules.auth.is_none())
            }
            Kind::Cookie => {
                cookies += 1;
                false
            }
            Kind::Other => true,
        };
        if passes && !nominated.iter().any(|list| has_token(list, header.name)) {
            add(header.name, header.value);
        }
    }
    match cookies {
        0 => {}
        // On open routes too, since `cookie_domain` sends a session to every host.
        _ if exchange.forwarding.hides_cookies => {
            let others = other_cookies(request);
            if !others.is_empty() {
                add("Cookie", &others);
            }
        }
        1 => add("Cookie", request.header("cookie").unwrap_or_default()),
        // HTTP/2 splits them, and HTTP/1.1 allows only one line.
        _ => add("Cookie", &request.values("cookie").collect::<Vec<_>>().join(&b"; "[..])),
    }
}

fn add_forwarded(exchange: &Exchange, request: &Request<'_>, peer: &Peer, add: &mut impl FnMut(&str, &[u8])) {
    let info = &exchange.request;
    let believed_request = Request { headers: if info.trusted { request.headers } else { &[] }, ..*request };
    let believed = |name: &'static str| believed_request.values(name).filter(|value| !value.is_empty());
    let mut chain = Vec::with_capacity(48);
    for earlier in believed("x-forwarded-for") {
        chain.extend_from_slice(earlier);
        chain.extend_from_slice(b", ");
    }
    write_ip(peer.ip, &mut chain);
    add("X-Forwarded-For", &chain);
    add("X-Forwarded-Proto", believed("x-forwarded-proto").next().unwrap_or(info.scheme.as_str().as_bytes()));
    if let Some(host) = believed("x-forwarded-host").next().or(sent_host(exchange).map(str::as_bytes)) {
        add("X-Forwarded-Host", host);
    }
    let port = peer.dialled_port.or(info.port).unwrap_or(info.scheme.default_port());
    add("X-Forwarded-Port", believed("x-forwarded-port").next().unwrap_or(itoa::Buffer::new().format(port).as_bytes()));
    add("X-Request-Id", info.id.as_bytes());
}

#[derive(PartialEq, Eq)]
enum Kind {
    /// It is meant for berthgate, or frames the message.
    HopByHop,
    /// berthgate writes it anew.
    Own,
    /// It counts only from a trusted proxy.
    Forwarding,
    /// The same, but never on a route with `auth`, even `none`: its backend believes these to be berthgate's.
    Login,
    Cookie,
    Other,
}

fn kind(name: &str) -> Kind {
    const OWN: [&str; 5] =
        ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host", "x-forwarded-port", "x-request-id"];
    let is = |known: &str| name.eq_ignore_ascii_case(known);
    // CGI-style backends read `_` as `-`.
    let starts = |prefix: &str| {
        let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
        name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(|(byte, known)| fold(byte) == known)
    };
    match name.as_bytes().first().map(u8::to_ascii_lowercase) {
        Some(b'x') if OWN.into_iter().any(is) => Kind::Own,
        Some(b'x') if starts("x-forwarded-") => Kind::Forwarding,
        Some(b'x') if starts("x-amzn-oidc-") => Kind::Login,
        Some(b'f') if is("forwarded") => Kind::Forwarding,
        Some(b'c') if is("cookie") => Kind::Cookie,
        _ if is("host") => Kind::Own,
        _ if is_hop_by_hop(name) || is("expect") || is("proxy-authorization") || is("http2-settings") => Kind::HopByHop,
        _ => Kind::Other,
    }
}

/// A request's cookies as one line, without those of logins and the signed cookie.
fn other_cookies(request: &Request<'_>) -> Vec<u8> {
    let pairs = request.values("cookie").flat_map(cookie_pairs);
    pairs
        .filter(|pair| !pair.is_empty() && !pair.starts_with(COOKIE_PREFIX.as_bytes()))
        .filter(|pair| {
            pair.split(|byte| *byte == b'=').next().map(<[u8]>::trim_ascii) != Some(signed_cookie::NAME.as_bytes())
        })
        .collect::<Vec<_>>()
        .join(&b"; "[..])
}
