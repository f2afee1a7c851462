//! What a route's placeholders need of the request's head, which is gone by the time of the response.

use super::exchange::{Captures, Exchange, random_id};
use super::request_headers::visible_cookies;
use crate::config::{self, Config, Input};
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
    let mut captures = Captures::default();
    if table.config.decode_paths {
        let decoded = path::bytes(matched);
        captures.groups = groups(rules, &decoded, path::escaped);
        if matched != exchange.request.path || matched.bytes().any(path::needs_escape) {
            captures.normal_path = Some(path::escaped(&decoded));
        }
    } else {
        captures.groups = groups(rules, matched.as_bytes(), |text| String::from_utf8_lossy(text).into_owned());
    }
    for input in rules.templates().flat_map(|(_, template)| template.inputs()) {
        if !captures.inputs.iter().any(|(known, _)| known == input) {
            captures.inputs.push((input.clone(), read(input, exchange, request, peer, &table.config)));
        }
    }
    captures
}

fn groups(rules: &config::Route, path: &[u8], spell: fn(&[u8]) -> String) -> Vec<String> {
    let Some(found) = rules.path_regex.as_ref().and_then(|pattern| pattern.0.captures(path)) else { return Vec::new() };
    found.iter().take(10).map(|group| spell(group.map_or(&[][..], |it| it.as_bytes()))).collect()
}

fn read(input: &Input, exchange: &Exchange, request: &Request<'_>, peer: &Peer, config: &Config) -> Vec<u8> {
    let joined = |name: &str| request.values(name).collect::<Vec<_>>().join(&b", "[..]);
    let holds_a_token = |name| config.auth.values().flat_map(|auth| &auth.token).any(|token| token.header.is(name));
    match input {
        Input::Header(name) if holds_a_token(name) => Vec::new(),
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
        Input::ListenerScheme => config.listeners[peer.listener].scheme.as_str().into(),
        Input::RandomId => random_id().into(),
    }
}
