//! A client's connection up to its first request: the PROXY header, TLS, and the choice of protocol.

use std::time::Instant;

use tokio::time::timeout;

use super::limits::{CLOSING_TIME, CROWDED_TIME, HANDSHAKE_TIME};
use super::preamble::{self, Sniffed};
use super::waiter::Waiter;
use super::worker::Worker;
use super::{http1, http2};
use crate::config::{Cidr, Listener, TlsVersion};
use crate::http::Peer;
use crate::net::{BufferedConn, Stream};

pub async fn serve(worker: &'static Worker, mut conn: BufferedConn, mut peer: Peer) {
    let mut waiter = Waiter::new(worker);
    let Listener { proxy_protocol, tls, tls_min_version, .. } =
        worker.shared.table.load().config.listeners[peer.listener];
    if proxy_protocol {
        if !may_send_proxy_header(worker, &peer) {
            return worker
                .warn(format_args!("{} is outside `proxy_protocol_peers`, so its connection is closed", peer.ip));
        }
        match waiter.sniff(&mut conn, |bytes| preamble::proxy_header(bytes, &mut peer)).await {
            Sniffed::Present { length } => conn.input.consume(length),
            Sniffed::Absent => return worker.note_missing_proxy_header(peer.ip),
            Sniffed::Incomplete => return,
        }
    }
    if tls {
        let Some(secured) = Box::pin(handshake(&mut waiter, conn, tls_min_version)).await else { return };
        conn = secured;
        peer.tls = true;
    }
    if let Sniffed::Present { .. } = waiter.sniff(&mut conn, preamble::h2_preface).await {
        drop(waiter);
        return Box::pin(http2::serve(worker, conn, peer)).await;
    }
    // Boxed, so that an idle connection does not hold the room that a request needs.
    while waiter.has_request(&mut conn).await {
        let Some(kept) = Box::pin(http1::serve_request(&mut waiter, conn, &peer)).await else { return };
        conn = kept;
        waiter.since = Instant::now();
        waiter.is_first = false;
    }
}

fn may_send_proxy_header(worker: &Worker, peer: &Peer) -> bool {
    let table = worker.shared.table.load();
    let peers = &table.config.listeners[peer.listener].proxy_protocol_peers;
    peers.as_ref().is_none_or(|networks| Cidr::any_contains(networks, peer.ip))
}

/// A failed handshake is not logged: scanners and TCP health checks cause them all day.
async fn handshake(waiter: &mut Waiter, mut conn: BufferedConn, oldest: TlsVersion) -> Option<BufferedConn> {
    // Nothing is spent on a connection that says nothing.
    if !waiter.has_request(&mut conn).await {
        return None;
    }
    let BufferedConn { stream: Stream::Plain(tcp), mut input, .. } = conn else { return None };
    let mut is_sound = true;
    let accepted = waiter.worker.shared.certificates.acceptor(oldest).accept_with(tcp, |tls| {
        let mut early = input.bytes();
        while is_sound && !early.is_empty() {
            is_sound = tls.read_tls(&mut early).is_ok_and(|count| count > 0) && tls.process_new_packets().is_ok();
        }
    });
    input.clear();
    if !is_sound {
        // A refused hello still gets a moment, for the alert that tells the client why.
        _ = timeout(CLOSING_TIME, accepted).await;
        return None;
    }
    let limit = if waiter.worker.shared.is_crowded() { CROWDED_TIME } else { HANDSHAKE_TIME };
    let secured = timeout(limit, accepted).await.ok()?.ok()?;
    waiter.since = Instant::now();
    Some(BufferedConn::new(Stream::Tls(Box::new(secured.into()))))
}
