//! `timeouts`, with the defaults that fit this request.

use std::time::Duration;

use super::exchange::{Content, Exchange};
use crate::http::Version;

const CONNECT: Duration = Duration::from_secs(3);
const SILENCE: Duration = Duration::from_secs(60);
/// For tunnels, gRPC and event streams, where silence is normal.
const LONG_SILENCE: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy)]
pub struct Timeouts {
    pub connect: Duration,
    pub response: Duration,
    pub idle: Duration,
}

impl Timeouts {
    pub fn of(exchange: &Exchange) -> Self {
        let set = exchange.rules().map(|rules| rules.timeouts).unwrap_or_default();
        // Any client can say that it speaks gRPC. That counts only where the backend could speak it too.
        let is_grpc = exchange.request.grpc && exchange.pool().is_some_and(|pool| pool.spec.protocol().is_h2());
        let may_stream_up = is_grpc && exchange.request.version == Version::Http2;
        let is_long_lived = may_stream_up || exchange.record.content != Content::Ordinary;
        Self {
            connect: set.connect.map_or(CONNECT, |span| span.0),
            response: set.response.map_or(if is_grpc { LONG_SILENCE } else { SILENCE }, |span| span.0),
            idle: set.idle.map_or(if is_long_lived { LONG_SILENCE } else { SILENCE }, |span| span.0),
        }
    }
}
