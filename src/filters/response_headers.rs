//! The fields that a client gets: the backend's, a login's, and `response_headers`.

use http::HeaderMap;

use super::exchange::{Content, Exchange};
use super::placeholders::render_header;
use super::{cors_headers, location};
use crate::auth::COOKIE_PREFIX;
use crate::http::Response;
use crate::http::fields::{has_token, is_hop_by_hop, may_name_headers, remove_fields};

/// Gives `emit` each end-to-end field for the client.
pub fn forward(exchange: &Exchange, response: &Response<'_>, mut emit: impl FnMut(&str, &[u8])) {
    let nominated: Vec<_> = response.values("connection").filter(|value| may_name_headers(value)).collect();
    for header in response.headers {
        let is = |known: &str| header.name.eq_ignore_ascii_case(known);
        // A backend must not plant a session, which under `cookie_domain` would hold for other hosts too.
        let plants_session = is("set-cookie") && header.value.trim_ascii_start().starts_with(COOKIE_PREFIX.as_bytes());
        if plants_session
            || is_withheld(exchange, header.name, response.status)
            || nominated.iter().any(|it| has_token(it, header.name))
        {
            continue;
        }
        let relocated = if is("location") {
            location::rewrite(exchange, header.value)
        } else if is("refresh") {
            location::rewrite_refresh(exchange, header.value)
        } else {
            None
        };
        emit(header.name, relocated.as_ref().map_or(header.value, String::as_bytes));
    }
    if response.is_interim() {
        return;
    }
    cors_headers::add(exchange, &mut emit);
    if let Some(rules) = exchange.rules() {
        for (name, template) in rules.response_headers.additions(response.status) {
            if let Some(value) = render_header(exchange, name, template) {
                emit(name.as_str(), &value);
            }
        }
    }
    let renewed = exchange.login.as_ref().map_or(&[][..], |login| &login.cookies);
    for cookie in renewed {
        emit("Set-Cookie", cookie.as_bytes());
    }
    if !renewed.is_empty() {
        // A shared cache must not hand this session to the next visitor.
        emit("Cache-Control", b"no-store");
    }
}

/// Notes that the client is sent this final response.
pub fn record(exchange: &mut Exchange, response: &Response<'_>) {
    let content_type = response.header("content-type").unwrap_or_default();
    exchange.record.status = Some(response.status);
    exchange.record.content = if response.status == 101 {
        Content::Tunnel
    } else if content_type.starts_with(b"text/event-stream") || content_type.starts_with(b"application/grpc-web") {
        Content::EventStream
    } else if content_type.starts_with(b"application/grpc") {
        Content::Grpc
    } else {
        Content::Ordinary
    };
}

pub fn filter_trailers(exchange: &Exchange, trailers: &mut HeaderMap) {
    let status = exchange.record.status.unwrap_or_default();
    remove_fields(trailers, |name| name == "set-cookie" || is_withheld(exchange, name, status));
}

fn is_withheld(exchange: &Exchange, name: &str, status: u16) -> bool {
    is_hop_by_hop(name)
        || exchange
            .rules()
            .is_some_and(|rules| rules.response_headers.displaces(name, status) || cors_headers::displaces(rules, name))
}
