//! What a route's placeholders need of the request's head, which is gone by the time of the response.

use super::exchange::{Captures, Exchange, random_id};
use super::request_headers::visible_cookies;
use crate::config::{self, Input, Listener};
use crate::http::fields::{cookie_pairs, value_in_any_case};
use crate::http::{Peer, Request, path};
use crate::router::Table;
use crate::telemetry::write_ip;

/// `matched` is the path in the form in which routes match it.
pub fn capture(
    exchange: &Exchange,
    table: &Table,
    rules: &config::Route,
    matched: &str,
    request: &Request<'_>,
    peer: &Peer,
) -> Captures {
    // What is decoded for matching must be escaped again before it goes anywhere.
    let respell = |text: &[u8]| {
        let text = String::from_utf8_lossy(text);
        if table.config.decode_paths { path::escaped(&text) } else { text.into_owned() }
    };
    let mut captures = Captures::default();
    if let Some(found) = rules.path_regex.as_ref().and_then(|pattern| pattern.0.captures(matched.as_bytes())) {
        let groups = found.iter().take(10).map(|group| group.map_or(&[][..], |it| it.as_bytes()));
        captures.groups = groups.map(respell).collect();
    }
    if table.config.decode_paths && (matched != exchange.request.path || matched.contains(path::needs_escape)) {
        captures.normal_path = Some(respell(matched.as_bytes()));
    }
    let listener = &table.config.listeners[peer.listener];
    for input in rules.templates().flat_map(|(_, template)| template.inputs()) {
        if !captures.inputs.iter().any(|(known, _)| known == input) {
            captures.inputs.push((input.clone(), read(input, exchange, request, peer, listener)));
        }
    }
    captures
}

fn read(input: &Input, exchange: &Exchange, request: &Request<'_>, peer: &Peer, listener: &Listener) -> Vec<u8> {
    let joined = |name: &str| request.values(name).collect::<Vec<_>>().join(&b", "[..]);
    match input {
        Input::Header(name) if name == "host" => request.authority.into(),
        Input::Header(name) if name == "cookie" => visible_cookies(exchange, request),
        Input::Header(name) => joined(name),
        Input::Cookie(name) => {
            let cookies = visible_cookies(exchange, request);
            let mut pairs = cookie_pairs(&cookies);
            pairs.find_map(|pair| value_in_any_case(pair, name)).unwrap_or_default().into()
        }
        Input::Parameter(name) => request.raw_parameter(name).unwrap_or_default().into(),
        Input::RequestUri => request.target.into(),
        Input::ForwardedFor => {
            let mut chain = joined("x-forwarded-for");
            if !chain.is_empty() {
                chain.extend_from_slice(b", ");
            }
            write_ip(exchange.request.client, &mut chain);
            chain
        }
        Input::PeerIp => peer.ip.to_string().into(),
        Input::Port => exchange.shared.listener_port(peer.listener).to_string().into(),
        Input::ListenerScheme if peer.tls => "https".into(),
        Input::ListenerScheme => listener.scheme.as_str().into(),
        Input::RandomId => random_id().into(),
    }
}
