//! An HTTP/2 connection. Each stream is routed here, and then goes to the express lane or to Pingora.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use http::header;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Accept, HttpSession, default_h2_options, handshake};
use pingora_http::RequestHeader;
use tokio::time::{interval, timeout};

use crate::filters::{Body, Cause, Decision, Exchange, Peer, Pending, Phase, Reply, Request, Settled};
use crate::net::BufferedConn;
use crate::net::WriteCoalescer;
use crate::proxy::{full, head, lane};
use crate::server::connection::{CLOSING_TIME, CROWDED_TIME, HANDSHAKE_TIME, IDLE_TIME};
use crate::server::worker::Worker;

const STREAMS: u32 = 256;
/// Requests that Pingora refuses unread, after which the connection ends.
const MOST_MALFORMED: u32 = 32;

/// Where a stream goes.
enum Way {
    Lane(Vec<u8>),
    Pingora(Box<full::Forward>),
    Reply(Reply),
    Later(Pending),
}

pub async fn serve(worker: &'static Worker, client: BufferedConn, peer: Peer) {
    let mut options = default_h2_options();
    options.max_concurrent_streams(STREAMS).initial_window_size(512 << 10).initial_connection_window_size(2 << 20);
    let stream = Box::new(full::PingoraIo(WriteCoalescer::new(client)));
    let Ok(Ok(mut connection)) = timeout(HANDSHAKE_TIME, handshake(stream, Some(options))).await else { return };
    // Each open stream holds a clone, and notes its end in it.
    let last_end = Rc::new(Cell::new(Instant::now()));
    let (digest, mut ticks, born_in) = (Arc::default(), interval(CLOSING_TIME), worker.phase.get());
    let (mut malformed, mut told) = (0, None);
    ticks.reset();
    while malformed < MOST_MALFORMED {
        let open = || Rc::strong_count(&last_end) - 1;
        let accepted = tokio::select! {
            biased;
            _ = ticks.tick() => None,
            accepted = HttpSession::from_h2_conn(&mut connection, Arc::clone(&digest)) => Some(accepted),
            () = worker.stir.notified() => None,
        };
        match accepted {
            Some(Ok(Some(H2Accept::Session(session)))) => {
                // A stream that is reset at once leaves the client's count, but not ours.
                let peer = Peer { surplus: peer.surplus || open() >= 2 * STREAMS as usize, ..peer };
                let last_end = last_end.clone();
                tokio::task::spawn_local(async move {
                    serve_stream(worker, session, peer).await;
                    last_end.set(Instant::now());
                });
            }
            Some(Ok(Some(H2Accept::Rejected))) => malformed += 1,
            Some(_) => return,
            None => {
                let now = Instant::now();
                let quiet_since = if open() > 0 { now } else { last_end.get() };
                let patience = if worker.shared.is_crowded() { CROWDED_TIME } else { IDLE_TIME };
                // One that came during a drain is not sent away at once: it would only come back.
                let draining = worker.phase.get() > born_in || born_in == Phase::Closing;
                match told {
                    None if draining || peer.surplus || now > quiet_since + patience => {
                        connection.graceful_shutdown();
                        told = Some(now);
                    }
                    // The client does not answer the GOAWAY's ping, or does not read.
                    Some(told) if now > quiet_since.max(told) + 4 * CLOSING_TIME => return,
                    _ => {}
                }
            }
        }
    }
}

async fn serve_stream(worker: &'static Worker, mut session: HttpSession, peer: Peer) {
    let (uploading, mut settled) = (!session.is_body_empty(), None);
    loop {
        let mut exchange = Exchange::new(worker.shared, peer.ip);
        let reply = match route(session.req_header(), uploading, &mut exchange, &peer, settled.take()) {
            Way::Later(pending) => {
                settled = Some(pending.settle().await);
                continue;
            }
            Way::Pingora(forward) => return Box::pin(full::serve_stream(worker, session, exchange, *forward)).await,
            Way::Reply(reply) => reply,
            Way::Lane(head) => match lane::serve_stream(worker, &mut session, &mut exchange, &head).await {
                Ok(()) => return,
                Err(cause) if cause == Cause::ClientClosed || exchange.has_responded() => {
                    session.shutdown();
                    return exchange.abort(cause);
                }
                Err(cause) => exchange.refuse(cause),
            },
        };
        let grpc = exchange.grpc;
        return Box::pin(async move { full::send_reply(&mut ServerSession::new_http2(session), reply, grpc).await })
            .await;
    }
}

fn route(sent: &RequestHeader, uploading: bool, exchange: &mut Exchange, peer: &Peer, settled: Option<Settled>) -> Way {
    let text = |name| sent.headers.get(name).and_then(|value| value.to_str().ok());
    let mut headers = Vec::with_capacity(sent.headers.len());
    headers.extend(
        sent.headers.iter().map(|(name, value)| httparse::Header { name: name.as_str(), value: value.as_bytes() }),
    );
    let length = text(header::CONTENT_LENGTH).and_then(|length| length.parse().ok());
    let request = Request {
        method: sent.method.as_str(),
        target: sent.uri.path_and_query().map_or("", |target| target.as_str()),
        authority: sent
            .uri
            .authority()
            .map(|authority| authority.as_str())
            .or_else(|| text(header::HOST))
            .unwrap_or_default(),
        headers: &headers,
        body: length.map_or(if uploading { Body::Streamed } else { Body::None }, Body::Length),
        upgrade: false,
    };
    match exchange.decide(&request, peer, settled) {
        Decision::Reply(reply) => Way::Reply(reply),
        Decision::Later(pending) => Way::Later(pending),
        Decision::Forward if lane::takes_stream(exchange, request.body) => {
            Way::Lane(head::rewrite(&request, exchange, peer, 768))
        }
        Decision::Forward => match full::Forward::new(&request, exchange, peer, uploading) {
            Ok(forward) => Way::Pingora(Box::new(forward)),
            Err(_) => Way::Reply(exchange.refuse(Cause::Malformed("the request is not valid"))),
        },
    }
}
