//! One HTTP/2 stream through Pingora.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use http::header;
use pingora_core::apps::HttpServerApp;
use pingora_core::protocols::http::v2::server::HttpSession;
use pingora_core::protocols::http::{HttpTask, ServerSession};
use pingora_http::{RequestHeader, ResponseHeader};

use super::Pingora;
use super::call::{CURRENT, Call, Version};
use crate::filters::{Body, Cause, Exchange, Peer, Reply, Request, has_token};
use crate::net::Deadline;
use crate::server::connection::CROWDED_TIME;
use crate::server::worker::Worker;

/// A request that has been routed.
pub struct Forward {
    head: RequestHeader,
    uploading: bool,
    open_ended: bool,
}

impl Forward {
    pub fn new(request: &Request<'_>, exchange: &Exchange, peer: &Peer, uploading: bool) -> pingora_core::Result<Self> {
        let subscribes =
            request.header("accept").is_some_and(|kinds| memchr::memmem::find(kinds, b"text/event-stream").is_some());
        let is_long = uploading && !matches!(request.body, Body::Length(..=0x1_0000));
        Ok(Self { head: rewrite(request, exchange, peer)?, uploading, open_ended: subscribes || is_long })
    }
}

pub async fn serve_stream(worker: &'static Worker, mut session: HttpSession, exchange: Exchange, forward: Forward) {
    *session.req_header_mut() = forward.head;
    let (pingora, session) = (Pingora::of(worker), ServerSession::new_http2(session));
    let call = Call::share(exchange, Version::Http2, true, forward.uploading, forward.open_ended);
    let mut running = pin!(CURRENT.scope(call.clone(), pingora.proxy.process_new_http(session, &pingora.never.1)));
    let mut timer = Deadline::new();
    poll_fn(|cx| match running.as_mut().poll(cx) {
        Poll::Ready(_) => Poll::Ready(()),
        Poll::Pending => watch(cx, &mut call.lock(), &mut timer),
    })
    .await;
    let call = &mut *call.lock();
    call.failure.into_iter().for_each(|cause| call.exchange.abort(cause));
}

fn rewrite(request: &Request<'_>, exchange: &Exchange, peer: &Peer) -> pingora_core::Result<RequestHeader> {
    let target = exchange.forward_target().concat();
    let mut head =
        RequestHeader::build_no_case(exchange.method().clone(), target.as_bytes(), Some(request.headers.len() + 8))?;
    let mut added = Ok(true);
    exchange.forward_headers(request, peer, |name, value| {
        if added.is_ok() {
            added = head.append_header(name.to_owned(), value);
        }
    });
    added?;
    if let Body::Length(length) = request.body {
        head.insert_header(header::CONTENT_LENGTH, length)?;
    }
    let to_h2 = exchange.pool().is_some_and(|pool| pool.spec.protocol().is_h2());
    if to_h2 && request.values("te").any(|value| has_token(value, "trailers")) {
        head.insert_header(header::TE, "trailers")?;
    }
    Ok(head)
}

/// Runs whenever Pingora waits. Ready means that the stream should be reset.
fn watch(cx: &mut Context<'_>, call: &mut Call, timer: &mut Deadline) -> Poll<()> {
    while let Some((limit, cause)) = call.limit() {
        // Where Pingora has the same limit, it goes first.
        if !timer.is_stalled(cx, call.moves, limit + Duration::from_millis(50)) {
            break;
        }
        call.give_up(cause);
        // With its backend's socket shut, Pingora fails the request, and the client can be told why.
        let Some(socket) = call.attempt.as_mut().and_then(|attempt| attempt.socket.take()) else {
            return Poll::Ready(());
        };
        _ = socket2::SockRef::from(&socket).shutdown(std::net::Shutdown::Both);
        call.moves += 1;
    }
    Poll::Pending
}

pub async fn send_reply(session: &mut ServerSession, reply: Reply, grpc: bool) {
    // gRPC clients look for the status in these two headers, of a 200 without a body.
    let grpc = reply.cause.filter(|_| grpc);
    let Ok(mut head) = ResponseHeader::build_no_case(if grpc.is_some() { 200 } else { reply.status }, None) else {
        return;
    };
    for (name, value) in &reply.headers {
        _ = head.append_header(name.clone(), value);
    }
    if let Some(cause) = grpc {
        _ = head.insert_header(header::CONTENT_TYPE, "application/grpc");
        _ = head.insert_header("grpc-status", grpc_status(cause));
        _ = head.insert_header("grpc-message", cause.text());
    } else if let Some(length) = reply.length() {
        _ = head.insert_header(header::CONTENT_LENGTH, length);
    }
    let bare = grpc.is_some() || reply.body.is_empty() || session.req_header().method == http::Method::HEAD;
    let body = (!bare).then(|| HttpTask::Body(Some(reply.body.into()), true));
    let tasks = [HttpTask::Header(Box::new(head), bare)].into_iter().chain(body).collect();
    _ = tokio::time::timeout(CROWDED_TIME, session.response_duplex_vec(tasks)).await;
}

fn grpc_status(cause: Cause) -> u16 {
    match cause.status() {
        401 => 16,
        403 => 7,
        404 | 405 => 12,
        408 | 504 => 4,
        413 => 8,
        429 | 502 | 503 => 14,
        _ => 13,
    }
}
