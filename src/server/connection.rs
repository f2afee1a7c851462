//! One client connection, from its first byte to its close.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;
use tokio::sync::futures::Notified;
use tokio::time::timeout;

use super::http2;
use super::preamble::{self, Found};
use crate::config::Listener;
use crate::filters::{Cause, Peer, Phase, Reply};
use crate::http::framing::{self, Framing, put_header};
use crate::net::BufferedConn;
use crate::net::Deadline;
use crate::net::Stream;
use crate::net::buffer::{CAPACITY, FIRST_READ};
use crate::proxy::head::{ConnectionFlags, RoutedRequest};
use crate::proxy::{Outcome, full, lane};
use crate::server::worker::Worker;

const HEAD_TIME: Duration = Duration::from_secs(30);
/// Shorter than the 350 s for which an NLB remembers a flow.
pub const IDLE_TIME: Duration = Duration::from_secs(300);
/// At `max_connections`, this replaces both, so that idle and slow clients make room.
pub const CROWDED_TIME: Duration = Duration::from_secs(3);
/// At the end of a drain, for a request that may be on its way.
pub const CLOSING_TIME: Duration = Duration::from_millis(500);
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(5);

/// What a connection needs in order to wait for a request.
struct Waiter {
    worker: &'static Worker,
    timer: Deadline,
    stirred: Pin<Box<Notified<'static>>>,
    /// When the wait or, after that, the head began.
    since: Instant,
    first: bool,
}

pub async fn serve(worker: &'static Worker, mut client: BufferedConn, mut peer: Peer) {
    let stirred = Box::pin(worker.stir.notified());
    let mut waiter = Waiter { worker, timer: Deadline::new(), stirred, since: Instant::now(), first: true };
    let Listener { proxy_protocol, tls, .. } = worker.shared.table.load().config.listeners[peer.listener];
    if proxy_protocol {
        match waiter.sniff(&mut client, |bytes| preamble::proxy_header(bytes, &mut peer)).await {
            Found::Yes(length) => client.input.consume(length),
            Found::No => return worker.note_missing_proxy_header(peer.ip),
            Found::Maybe => return,
        }
    }
    if tls {
        let Some(secured) = Box::pin(handshake(&mut waiter, client)).await else { return };
        (client, peer.tls) = (secured, true);
    }
    if let Found::Yes(_) = waiter.sniff(&mut client, preamble::h2_preface).await {
        return Box::pin(http2::serve(worker, client, peer)).await;
    }
    // Boxed, so that an idle connection does not hold the room that a request needs.
    while waiter.has_request(&mut client).await {
        let Some(kept) = Box::pin(serve_request(&mut waiter, client, &peer)).await else { return };
        (client, waiter.since, waiter.first) = (kept, Instant::now(), false);
    }
}

/// Gives the connection back if another request may follow.
async fn serve_request(waiter: &mut Waiter, mut client: BufferedConn, peer: &Peer) -> Option<BufferedConn> {
    let (worker, mut plan) = (waiter.worker, waiter.read_head(&mut client, peer).await?);
    plan.manner.keep_alive &= !peer.surplus;
    let ConnectionFlags { keep_alive, http10, expects_continue, upgrade } = plan.manner;
    let outcome = if let Some(reply) = plan.reply.take() {
        let body_read = skip_body(&mut client, plan.body);
        send_reply(&mut client, &reply, &plan, body_read).await
    } else if plan.body.clone().advance(client.input.bytes()).is_none() {
        Outcome::Refuse { cause: Cause::Malformed("the chunked body is malformed"), body_read: false }
    } else if expects_continue && !plan.body.is_done() && !send(&mut client, b"HTTP/1.1 100 Continue\r\n\r\n").await {
        return None;
    } else if upgrade || (!http10 && lane::takes(&plan)) {
        lane::serve(worker, &mut client, &mut waiter.timer, &mut plan).await
    } else {
        let outcome;
        (client, plan, outcome) = Box::pin(full::serve_h1(worker, client, &mut waiter.timer, plan)).await?;
        outcome
    };
    let outcome = match outcome {
        Outcome::Refuse { cause: Cause::ClientClosed, .. } => return None,
        Outcome::Refuse { cause, body_read } => {
            let reply = plan.exchange.refuse(cause);
            send_reply(&mut client, &reply, &plan, body_read).await
        }
        outcome => outcome,
    };
    let nothing_unread = !keep_alive && plan.body.is_done() && client.input.is_empty();
    drop(plan);
    if outcome == Outcome::Keep {
        return Some(client);
    }
    // Closing a plain socket says all that a shutdown would.
    if !(nothing_unread && matches!(client.stream, Stream::Plain(_))) {
        Box::pin(close(client, nothing_unread)).await;
    }
    None
}

/// A failed handshake is not logged: scanners and TCP health checks cause them all day.
async fn handshake(waiter: &mut Waiter, mut client: BufferedConn) -> Option<BufferedConn> {
    // Nothing is spent on a connection that says nothing.
    let begun = waiter.sniff(&mut client, |bytes| if bytes.is_empty() { Found::Maybe } else { Found::Yes(0) }).await;
    let (Found::Yes(_), BufferedConn { stream: Stream::Plain(tcp), mut input, .. }) = (begun, client) else {
        return None;
    };
    let mut sound = true;
    let accepted = waiter.worker.shared.certificates.acceptor().accept_with(tcp, |tls| {
        let mut early = input.bytes();
        while sound && !early.is_empty() {
            sound = tls.read_tls(&mut early).is_ok_and(|count| count > 0) && tls.process_new_packets().is_ok();
        }
    });
    input.consume(input.bytes().len());
    // A refused hello still gets a moment, for the alert that tells the client why.
    let limit = if !sound {
        CLOSING_TIME
    } else if waiter.worker.shared.is_crowded() {
        CROWDED_TIME
    } else {
        HANDSHAKE_TIME
    };
    let secured = timeout(limit, accepted).await.ok()?.ok().filter(|_| sound)?;
    waiter.since = Instant::now();
    Some(BufferedConn::new(Stream::Tls(Box::new(secured.into()))))
}

impl Waiter {
    /// Reads until `look` is sure, or no more comes.
    async fn sniff(&mut self, client: &mut BufferedConn, mut look: impl FnMut(&[u8]) -> Found) -> Found {
        loop {
            match look(client.input.bytes()) {
                Found::Maybe if !client.input.is_full() && poll_fn(|cx| self.poll_more(cx, client)).await > 0 => {}
                found => return found,
            }
        }
    }

    /// Waits for a request's first bytes.
    async fn has_request(&mut self, client: &mut BufferedConn) -> bool {
        if client.input.is_empty() && poll_fn(|cx| self.poll_more(cx, client)).await > 0 && !self.first {
            self.since = Instant::now();
        }
        !client.input.is_empty()
    }

    async fn read_head(&mut self, client: &mut BufferedConn, peer: &Peer) -> Option<RoutedRequest> {
        let mut worth_parsing = true;
        loop {
            let mut settled = None;
            while worth_parsing
                && let Some(read) = RoutedRequest::read(&mut client.input, self.worker.shared, peer, settled.take())
            {
                match read {
                    Ok(plan) => return Some(plan),
                    Err(pending) => settled = Some(pending.settle().await),
                }
            }
            let count = poll_fn(|cx| self.poll_more(cx, client)).await;
            if count == 0 {
                let timed_out = !client.ended && !client.input.bytes().trim_ascii().is_empty();
                return timed_out.then(|| RoutedRequest::refusal(Cause::SlowClient, self.worker.shared, peer));
            }
            // Parsing after each byte of a dripped head would take quadratic time.
            worth_parsing = client.input.is_full() || framing::ends_head(client.input.bytes(), count);
        }
    }

    /// Reads more of a head. 0 means that the client has gone or its time is up.
    fn poll_more(&mut self, cx: &mut Context<'_>, client: &mut BufferedConn) -> Poll<usize> {
        if let Poll::Ready(outcome) = client.poll_fill(cx, if client.input.is_empty() { FIRST_READ } else { CAPACITY })
        {
            client.ended |= outcome.is_err();
            return Poll::Ready(outcome.unwrap_or(0));
        }
        while self.stirred.as_mut().poll(cx).is_ready() {
            self.stirred.set(self.worker.stir.notified());
        }
        let limit = match client.input.is_empty() {
            true if self.worker.phase.get() == Phase::Closing => CLOSING_TIME,
            _ if self.worker.shared.is_crowded() => CROWDED_TIME,
            true if !self.first => IDLE_TIME,
            _ => HEAD_TIME,
        };
        if self.timer.is_past(cx, self.since + limit) { Poll::Ready(0) } else { Poll::Pending }
    }
}

/// Drops a body that has arrived whole. Any other would have to be read, and the connection is not worth that.
fn skip_body(client: &mut BufferedConn, mut body: Framing) -> bool {
    let skipped = body.advance(client.input.bytes()).filter(|_| body.is_done());
    skipped.map(|(count, _)| client.input.consume(count)).is_some()
}

async fn send_reply(client: &mut BufferedConn, reply: &Reply, plan: &RoutedRequest, body_read: bool) -> Outcome {
    let keep = body_read
        && plan.manner.keep_alive
        && !plan.exchange.is_last()
        && !matches!(reply.cause, Some(Cause::Malformed(_)));
    let reason = http::StatusCode::from_u16(reply.status).ok().and_then(|status| status.canonical_reason());
    let mut out = Vec::with_capacity(512 + reply.body.len());
    framing::put_status(&mut out, reply.status, reason.unwrap_or_default());
    framing::put_date(&mut out);
    reply.headers.iter().for_each(|(name, value)| put_header(&mut out, name, value.as_bytes()));
    if let Some(length) = reply.length() {
        put_header(&mut out, "Content-Length", itoa::Buffer::new().format(length).as_bytes());
    }
    put_header(&mut out, "Connection", if keep { b"keep-alive" } else { b"close" });
    out.extend_from_slice(b"\r\n");
    if plan.exchange.method() != http::Method::HEAD {
        out.extend_from_slice(reply.body.as_bytes());
    }
    if send(client, &out).await && keep { Outcome::Keep } else { Outcome::Close }
}

async fn send(client: &mut BufferedConn, bytes: &[u8]) -> bool {
    let write = async { client.write_all(bytes).await.and(client.flush().await) };
    matches!(timeout(HEAD_TIME, write).await, Ok(Ok(())))
}

/// Closing a socket with unread input resets it, which can destroy a response that the client has not read.
async fn close(mut client: BufferedConn, nothing_unread: bool) {
    let linger = async {
        _ = client.shutdown().await;
        while !nothing_unread && !client.ended {
            client.input.consume(client.input.bytes().len());
            if !matches!(timeout(Duration::from_secs(1), poll_fn(|cx| client.poll_fill(cx, CAPACITY))).await, Ok(Ok(_)))
            {
                break;
            }
        }
    };
    _ = timeout(LINGER, linger).await;
}
