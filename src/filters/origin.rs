//! Who sent a request and under which ids, as far as the proxies before berthgate can be believed.

use std::net::{IpAddr, SocketAddr};

use super::exchange::RequestInfo;
use crate::config::{Cidr, Listener, Scheme};
use crate::http::{Peer, Request};

pub fn read(info: &mut RequestInfo, request: &Request<'_>, peer: &Peer, listener: &Listener) {
    let text = |name| request.header(name).and_then(|value| str::from_utf8(value).ok());
    let is_trusted = |ip| Cidr::any_contains(&listener.trusted_proxies, ip);
    info.version = request.version;
    info.scheme = if peer.tls { Scheme::Https } else { listener.scheme };
    info.trusted = is_trusted(peer.ip);
    if info.trusted {
        // Each proxy appends its peer, so only the right end can be believed.
        let hops = request.values("x-forwarded-for").rev().flat_map(|line| line.rsplit(|byte| *byte == b','));
        for hop in hops.take(listener.trusted_hops.map_or(usize::MAX, |most| most.get().into())) {
            let Some(ip) = str::from_utf8(hop.trim_ascii()).ok().and_then(address) else { break };
            info.client = ip;
            if !is_trusted(ip) {
                break;
            }
        }
        // Proxies that append to it list the client's scheme first.
        let named = text("x-forwarded-proto").and_then(|list| list.split(',').next()).map(str::trim);
        let is_named = |scheme: &Scheme| named.is_some_and(|named| named.eq_ignore_ascii_case(scheme.as_str()));
        info.scheme = [Scheme::Http, Scheme::Https].into_iter().find(is_named).unwrap_or(info.scheme);
    }
    let is_sane = |id: &&str| (1..=128).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic());
    if let Some(id) = text("x-request-id").filter(is_sane) {
        id.clone_into(&mut info.id);
    }
    info.trace_id = text("traceparent").and_then(trace_id).map(str::to_owned);
    info.grpc = request.header("content-type").is_some_and(|kind| kind.starts_with(b"application/grpc"));
}

/// An entry of `X-Forwarded-For`, to which an ALB can add the port.
fn address(text: &str) -> Option<IpAddr> {
    let ip: IpAddr = text.parse().ok().or_else(|| text.parse::<SocketAddr>().ok().map(|address| address.ip()))?;
    Some(ip.to_canonical())
}

fn trace_id(traceparent: &str) -> Option<&str> {
    let id = traceparent.split('-').nth(1).filter(|id| id.len() == 32 && id.bytes().any(|digit| digit != b'0'))?;
    id.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')).then_some(id)
}
