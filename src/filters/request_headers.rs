//! The fields that a backend gets: the client's, `X-Forwarded-*`, a login's, and `request_headers`.

use std::borrow::Cow;

use http::HeaderMap;

use super::exchange::Exchange;
use super::placeholders::render_header;
use crate::auth::{COOKIE_PREFIX, signed_cookie};
use crate::config::{self, ForwardedHeaders};
use crate::http::fields::{
    cookie_pairs, has_token, is_hop_by_hop, is_twin, may_be_twin, may_name_headers, remove_fields,
};
use crate::http::{Peer, Request};
use crate::telemetry::write_ip;
use crate::upstream::Pool;

/// Gives `emit` each end-to-end field for the backend.
pub fn forward(exchange: &Exchange, request: &Request<'_>, peer: &Peer, mut emit: impl FnMut(&str, &[u8])) {
    let (Some(rules), Some(pool)) = (exchange.rules(), exchange.pool()) else { return };
    emit("Host", host(exchange, pool, peer).as_bytes());
    add_clients_own(exchange, rules, request, &mut emit);
    let mut add = |name: &str, value: &[u8]| {
        if !rules.request_headers.displaces(name) {
            emit(name, value);
        }
    };
    if rules.forwarded_headers == ForwardedHeaders::Set {
        add_forwarded(exchange, request, peer, &mut add);
    }
    for (name, value) in exchange.login.iter().flat_map(|login| &login.identity.headers) {
        add(name, value.as_bytes());
    }
    for (name, template) in &rules.request_headers.set {
        if let Some(value) = render_header(exchange, name, template) {
            emit(name.as_str(), &value);
        }
    }
}

/// Some backends merge trailers into the headers, so nothing may come that way which a rule has judged there.
pub fn filter_trailers(exchange: &Exchange, trailers: &mut HeaderMap) {
    let Some(rules) = exchange.rules() else { return };
    remove_fields(trailers, |name| {
        kind(name) != Kind::Other || name == "authorization" || is_withheld(exchange, rules, name)
    });
}

/// Whether a field of the client's must go because of the route's rules or its login, or because a backend would take it
/// for one that must.
fn is_withheld(exchange: &Exchange, rules: &config::Route, name: &str) -> bool {
    let own_rules = &rules.request_headers;
    if own_rules.set.keys().any(|set| is_twin(set.as_str(), name))
        || own_rules.remove.iter().any(|removed| removed.is(name))
        || exchange.is_login_secret(name)
    {
        return true;
    }
    if !may_be_twin(name) {
        return false;
    }
    if own_rules.drop_underscores {
        return true;
    }
    let usual = name.replace(|c: char| c.is_ascii_punctuation(), "-");
    let is_vouched_for = match kind(&usual) {
        Kind::HopByHop | Kind::Login => true,
        Kind::Own | Kind::Forwarding => rules.forwarded_headers == ForwardedHeaders::Set,
        Kind::Cookie | Kind::Other => false,
    };
    is_vouched_for || own_rules.remove.iter().any(|it| is_twin(it.as_str(), name)) || exchange.is_login_secret(&usual)
}

fn host<'a>(exchange: &'a Exchange, pool: &'a Pool, peer: &Peer) -> Cow<'a, str> {
    let bare = exchange.request.host.as_str();
    match (sent_host(exchange), pool.spec.behind_host()) {
        (Some(_), Some("")) => bare.into(),
        (Some(_), Some(":{port}")) => format!("{bare}:{}", exchange.shared.listener_port(peer.listener)).into(),
        (Some(_), Some(port)) => format!("{bare}{port}").into(),
        _ => fixed_or_sent_host(exchange, pool).into(),
    }
}

/// The `Host` for an upstream whose `host_header` is not made from `{host}`.
pub fn fixed_or_sent_host<'a>(exchange: &'a Exchange, pool: &'a Pool) -> &'a str {
    pool.fixed_host.as_deref().or(sent_host(exchange)).unwrap_or("localhost")
}

/// Only HTTP/1.0 can come without a host.
fn sent_host(exchange: &Exchange) -> Option<&str> {
    Some(exchange.request.authority.as_str()).filter(|host| !host.is_empty())
}

fn add_clients_own(
    exchange: &Exchange,
    rules: &config::Route,
    request: &Request<'_>,
    emit: &mut impl FnMut(&str, &[u8]),
) {
    let passes_forwarded = rules.forwarded_headers == ForwardedHeaders::Pass;
    let is_believed = exchange.request.trusted || passes_forwarded;
    let nominated: Vec<_> = request.values("connection").filter(|value| may_name_headers(value)).collect();
    let mut cookies = 0;
    for header in request.headers {
        let passes = match kind(header.name) {
            Kind::HopByHop => false,
            Kind::Own => passes_forwarded,
            Kind::Forwarding => is_believed,
            Kind::Login => is_believed && rules.auth.is_none() && exchange.login.is_none(),
            Kind::Cookie => {
                cookies += 1;
                false
            }
            Kind::Other => true,
        };
        if passes
            && !is_withheld(exchange, rules, header.name)
            && !nominated.iter().any(|list| has_token(list, header.name))
        {
            emit(header.name, header.value);
        }
    }
    if cookies == 0 || is_withheld(exchange, rules, "cookie") {
        return;
    }
    if cookies == 1 && !exchange.forwarding.hides_cookies {
        return emit("Cookie", request.header("cookie").unwrap_or_default());
    }
    let visible = visible_cookies(exchange, request);
    if !visible.is_empty() {
        emit("Cookie", &visible);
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
    /// It is meant for berthgate, or frames or addresses the message.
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
    let starts = |prefix: &str| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    match name.as_bytes().first().map(u8::to_ascii_lowercase) {
        Some(b'x') if OWN.into_iter().any(is) => Kind::Own,
        Some(b'x') if starts("x-forwarded-") => Kind::Forwarding,
        Some(b'x') if starts("x-amzn-oidc-") => Kind::Login,
        Some(b'f') if is("forwarded") => Kind::Forwarding,
        Some(b'c') if is("cookie") => Kind::Cookie,
        _ if is("host") => Kind::HopByHop,
        _ if is_hop_by_hop(name) || is("expect") || is("proxy-authorization") || is("http2-settings") => Kind::HopByHop,
        _ => Kind::Other,
    }
}

/// The cookies that a backend may see, as one line: HTTP/2 splits them, and HTTP/1.1 allows only one.
///
/// Those of logins and the signed cookie are left out on open routes too, since `cookie_domain` sends them to every host.
pub(super) fn visible_cookies(exchange: &Exchange, request: &Request<'_>) -> Vec<u8> {
    if !exchange.forwarding.hides_cookies {
        return request.values("cookie").collect::<Vec<_>>().join(&b"; "[..]);
    }
    let pairs = request.values("cookie").flat_map(cookie_pairs);
    pairs
        .filter(|pair| !pair.is_empty() && !pair.starts_with(COOKIE_PREFIX.as_bytes()))
        .filter(|pair| {
            pair.split(|byte| *byte == b'=').next().map(<[u8]>::trim_ascii) != Some(signed_cookie::NAME.as_bytes())
        })
        .collect::<Vec<_>>()
        .join(&b"; "[..])
}
