//! The fields that a client gets: the backend's, a login's, and `response_headers`.

use http::HeaderMap;

use super::exchange::{Content, Exchange};
use super::placeholders::render;
use crate::auth::COOKIE_PREFIX;
use crate::config::Url;
use crate::http::Response;
use crate::http::fields::{has_token, is_hop_by_hop, may_name_headers};

/// Gives `emit` each end-to-end field for the client.
pub fn forward(exchange: &Exchange, response: &Response<'_>, mut emit: impl FnMut(&str, &[u8])) {
    let nominated: Vec<_> = response.values("connection").filter(|value| may_name_headers(value)).collect();
    for header in response.headers {
        let is = |known: &str| header.name.eq_ignore_ascii_case(known);
        // A backend must not plant a session, which under `cookie_domain` would hold for other hosts too.
        let plants_session = is("set-cookie") && header.value.trim_ascii_start().starts_with(COOKIE_PREFIX.as_bytes());
        if plants_session || is_withheld(exchange, header.name) || nominated.iter().any(|it| has_token(it, header.name))
        {
            continue;
        }
        let relocated = if is("location") { relocate(exchange, header.value) } else { None };
        emit(header.name, relocated.as_ref().map_or(header.value, String::as_bytes));
    }
    if response.is_interim() {
        return;
    }
    for (name, value) in exchange.rules().iter().flat_map(|rules| &rules.response_headers.set) {
        emit(name.as_str(), render(exchange, value).as_bytes());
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
    let is_refused = |name: &str| name == "set-cookie" || is_withheld(exchange, name);
    let refused: Vec<_> = trailers.keys().filter(|name| is_refused(name.as_str())).cloned().collect();
    for name in refused {
        trailers.remove(name);
    }
}

fn is_withheld(exchange: &Exchange, name: &str) -> bool {
    is_hop_by_hop(name) || exchange.rules().is_some_and(|rules| rules.response_headers.displaces(name, 0))
}

/// A `Location` that points to a `url` upstream, turned to the host that the client asked.
fn relocate(exchange: &Exchange, location: &[u8]) -> Option<String> {
    let pool = exchange.pool()?;
    let own = pool.spec.url.as_ref()?;
    let asked = &exchange.request;
    let (scheme, rest) = str::from_utf8(location).ok()?.split_once("//")?;
    if asked.authority.is_empty() || scheme.contains(['/', '?', '#']) {
        return None;
    }
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let scheme = scheme.strip_suffix(':').unwrap_or(own.scheme.as_str());
    let named = format!("{scheme}://{authority}").parse::<Url>().ok()?.authority();
    let was_sent_as_host = pool.fixed_host.as_ref().is_some_and(|host| host.eq_ignore_ascii_case(&named));
    (named == own.authority() || was_sent_as_host)
        .then(|| format!("{}://{}{rest}", asked.scheme.as_str(), asked.authority))
}
