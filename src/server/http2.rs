//! An HTTP/2 connection. Each stream is served by a task of its own.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options, handshake};
use tokio::time::{interval, timeout};

use super::limits::{CLOSING_TIME, CROWDED_TIME, HANDSHAKE_TIME, IDLE_TIME};
use super::worker::Worker;
use crate::filters::{Phase, SharedState};
use crate::http::{Cause, Peer};
use crate::net::{BufferedConn, Deadline, PingoraIo, WriteCoalescer};
use crate::proxy::RoutedRequest;
use crate::proxy::codec::{Http2Client, with_request};

const MOST_STREAMS: u32 = 256;
/// How much of one upload may wait in memory for a backend that does not read.
const STREAM_WINDOW: u32 = 512 << 10;
/// With any less, a few stalled uploads would use it up and stop all the others.
const CONNECTION_WINDOW: u32 = MOST_STREAMS * STREAM_WINDOW;
/// The memory that tiny DATA frames may take while they wait, beyond their data.
const FRAME_BUDGET: usize = 8 << 20;
/// How much of one response may wait in memory for the client's socket.
const SEND_BUFFER: usize = 128 << 10;
/// Requests whose head cannot be used, at which the connection ends.
const MOST_MALFORMED: u32 = 32;

/// What the streams tell their connection. Each holds a clone, which also counts them.
struct Streams {
    last_end: Cell<Instant>,
    malformed: Cell<u32>,
}

pub async fn serve(worker: &'static Worker, conn: BufferedConn, peer: Peer) {
    let io = Box::new(PingoraIo(WriteCoalescer::new(conn)));
    let Ok(Ok(mut connection)) = Box::pin(timeout(HANDSHAKE_TIME, handshake(io, Some(options())))).await else {
        return;
    };
    let streams = Rc::new(Streams { last_end: Cell::new(Instant::now()), malformed: Cell::new(0) });
    let open_streams = || Rc::strong_count(&streams) - 1;
    let born_in = worker.phase.get();
    let mut sent_goaway = None;
    let mut ticks = interval(CLOSING_TIME);
    ticks.reset();
    while streams.malformed.get() < MOST_MALFORMED {
        tokio::select! {
            biased;
            _ = ticks.tick() => {}
            accepted = connection.accept() => {
                let Some(Ok((request, respond))) = accepted else { return };
                // A stream that is reset at once leaves the client's count, but not ours.
                let peer = Peer { surplus: peer.surplus || open_streams() >= 2 * MOST_STREAMS as usize, ..peer };
                tokio::task::spawn_local(serve_stream(worker.shared, streams.clone(), request, respond, peer));
                continue;
            }
            () = worker.wake_idle.notified() => {}
        }
        let now = Instant::now();
        let quiet_since = if open_streams() > 0 { now } else { streams.last_end.get() };
        let idle_limit = if worker.shared.is_crowded() { CROWDED_TIME } else { IDLE_TIME };
        // One that came during a drain is not sent away at once: it would only come back.
        let is_draining = worker.phase.get() > born_in || born_in == Phase::Closing;
        match sent_goaway {
            None if is_draining || peer.surplus || now > quiet_since + idle_limit => {
                connection.graceful_shutdown();
                sent_goaway = Some(now);
            }
            // The client does not answer the GOAWAY's ping, or does not read.
            Some(sent) if now > quiet_since.max(sent) + 4 * CLOSING_TIME => return,
            _ => {}
        }
    }
}

fn options() -> H2Options {
    let mut options = default_h2_options();
    options
        .max_concurrent_streams(MOST_STREAMS)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(FRAME_BUDGET)
        .max_send_buffer_size(SEND_BUFFER);
    options
}

async fn serve_stream(
    shared: &'static SharedState,
    streams: Rc<Streams>,
    request: http::Request<RecvStream>,
    respond: SendResponse<Bytes>,
    peer: Peer,
) {
    let (head, body) = request.into_parts();
    let mut settled = None;
    let mut routed = loop {
        let routed: Result<_, Cause> =
            with_request(&head, &body, |request| RoutedRequest::new(shared, request, &peer, settled.take()));
        match routed {
            Ok(Ok(routed)) => break routed,
            Ok(Err(pending)) => settled = Some(pending.settle().await),
            Err(cause) => {
                streams.malformed.update(|count| count + 1);
                break RoutedRequest::refused(shared, peer.ip, cause);
            }
        }
    };
    let mut client = Http2Client::new(head.method.clone(), body, respond);
    drop(head);
    routed.serve(&mut client, &mut Deadline::default()).await;
    streams.last_end.set(Instant::now());
}
