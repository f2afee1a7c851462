//! `sticky`, `hash_by` and `rollout.test_header`: keeps what the choice of a backend needs from the request.

use super::exchange::Exchange;
use crate::config::{Balance, HashBy};
use crate::http::Request;
use crate::upstream::Pool;

pub fn read(exchange: &mut Exchange, pool: &Pool, request: &Request<'_>) {
    exchange.forwarding.sticky_cookies = pool.sent_cookies(request);
    if let Some(name) = pool.spec.rollout.as_ref().and_then(|rollout| rollout.test_header.as_ref()) {
        exchange.forwarding.is_test = request.header(name.as_str()).is_some();
    }
    if pool.spec.balance != Balance::Hash {
        return;
    }
    exchange.forwarding.hash_key = match &pool.spec.hash_by {
        HashBy::ClientIp => Some(exchange.request.client.to_string().into_bytes()),
        HashBy::Path => Some(exchange.request.path.clone().into_bytes()),
        HashBy::Header(name) => request.header(name.as_str()).map(<[u8]>::to_vec),
        HashBy::Cookie(name) => request.cookie(name).map(<[u8]>::to_vec),
        HashBy::Query(name) => request.parameters(name).next().map(|value| value.into_owned().into_bytes()),
    };
}
