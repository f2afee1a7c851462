//! One HTTP/1 request through Pingora.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use pingora_core::apps::HttpServerApp;
use pingora_core::protocols::http::ServerSession;

use super::Pingora;
use super::call::{CURRENT, Call, Version};
use super::fence::{RequestScopedIo, Wire};
use crate::filters::Cause;
use crate::net::BufferedConn;
use crate::net::PingoraIo;
use crate::net::{Deadline, HALF_CLOSED};
use crate::proxy::Outcome;
use crate::proxy::head::RoutedRequest;
use crate::server::worker::Worker;

/// Gives the connection and the plan back, whatever became of the request.
pub async fn serve_h1(
    worker: &'static Worker,
    client: BufferedConn,
    timer: &mut Deadline,
    plan: RoutedRequest,
) -> Option<(BufferedConn, RoutedRequest, Outcome)> {
    let RoutedRequest { exchange, head, body, manner, .. } = plan;
    let pingora = Pingora::of(worker);
    let version = if manner.http10 { Version::Http10 } else { Version::Http11 };
    let call = Call::share(exchange, version, manner.keep_alive, !body.is_done(), false);
    let (head, fields) = divide(head);
    call.lock().fields = fields;
    let wire = Arc::new(Mutex::new(Wire::new(client, head, body)));
    timer.restart();
    let reusable = {
        let session = ServerSession::new_http1(Box::new(PingoraIo(RequestScopedIo(wire.clone()))));
        let mut running = pin!(CURRENT.scope(call.clone(), pingora.proxy.process_new_http(session, &pingora.never.1)));
        poll_fn(|cx| match running.as_mut().poll(cx) {
            Poll::Ready(stream) => Poll::Ready(stream.is_some()),
            Poll::Pending => watch(cx, &mut wire.lock(), &mut call.lock(), timer).map(|()| false),
        })
        .await
    };
    let (mut wire, Call { mut exchange, failure, .. }) =
        (Arc::into_inner(wire)?.into_inner(), Arc::into_inner(call)?.into_inner());
    let idle = exchange.limits().idle;
    timer.restart();
    let released = poll_fn(|cx| match wire.poll_release(cx) {
        Poll::Pending if !timer.is_stalled(cx, wire.moves, idle) => Poll::Pending,
        outcome => Poll::Ready(matches!(outcome, Poll::Ready(Ok(())))),
    });
    let failure = match (released.await, failure) {
        _ if wire.malformed => Some(Cause::Malformed("the chunked body is malformed")),
        (false, _) => Some(Cause::ClientClosed),
        (true, None) if !exchange.has_responded() => Some(Cause::Malformed("the request is not valid")),
        (true, failure) => failure,
    };
    let outcome = match failure {
        None if reusable && wire.body.is_done() => Outcome::Keep,
        None => Outcome::Close,
        Some(cause) if exchange.has_responded() => {
            exchange.abort(cause);
            Outcome::Close
        }
        Some(cause) => Outcome::Refuse { cause, body_read: wire.body.is_done() },
    };
    Some((wire.client, RoutedRequest { exchange, reply: None, head: Vec::new(), body, manner }, outcome))
}

/// Takes out of a head the fields that Pingora need not see, which are all but `Host` and the framing.
/// It would parse, check and copy each; added to its request for the backend, they cost a third of that.
fn divide(head: Vec<u8>) -> (Vec<u8>, Bytes) {
    let ends = || memchr::memchr_iter(b'\n', &head).map(|at| at + 1);
    let (start, last) = (ends().nth(1).unwrap_or(0), ends().nth_back(2).unwrap_or(0));
    let framed = head[last..].starts_with(b"Content-Length:") || head[last..].starts_with(b"Transfer-Encoding:");
    let end = if framed { last } else { head.len() - 2 };
    ([&head[..start], &head[end..]].concat(), Bytes::from(head).slice(start..end))
}

/// Runs whenever Pingora waits. Ready means that it should not be waited for any longer.
fn watch(cx: &mut Context<'_>, wire: &mut Wire, call: &mut Call, timer: &mut Deadline) -> Poll<()> {
    // After an early response Pingora would wait for the rest of the upload, which may never come.
    if call.ended && !wire.blocked && !wire.body.is_done() {
        return Poll::Ready(());
    }
    let broken =
        matches!(wire.poll_release(cx), Poll::Ready(Err(_))) || (wire.body.is_done() && wire.client.is_broken(cx));
    let (limit, cause) = match call.limit() {
        _ if broken => {
            call.give_up(Cause::ClientClosed);
            return Poll::Ready(());
        }
        _ if wire.blocked => (call.exchange.limits().idle, Cause::ClientClosed),
        _ if wire.client.ended => (HALF_CLOSED, Cause::ClientClosed),
        None => return Poll::Pending,
        Some(limit) => limit,
    };
    if !timer.is_stalled(cx, call.moves + wire.moves, limit) {
        return Poll::Pending;
    }
    call.give_up(cause);
    Poll::Ready(())
}
