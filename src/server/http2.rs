//! An HTTP/2 connection. Each stream is served by a task of its own.

use std::cell::{Cell, RefCell};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::request::Parts;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options, handshake};
use tokio::task::spawn_local;
use tokio::time::{interval, timeout};

use super::limits::{CLOSING_TIME, CROWDED_TIME, HANDSHAKE_TIME, IDLE_TIME};
use super::worker::Worker;
use crate::filters::{Pending, Phase, Settled, SharedState};
use crate::http::Peer;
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
/// After a GOAWAY, how long the ends of responses may take to leave.
const SENDING_TIME: Duration = Duration::from_secs(30);
/// Requests whose head cannot be used, at which the connection ends.
const MOST_MALFORMED: u32 = 32;

/// What a connection's streams share. Each holds a clone, which also counts them.
struct Streams {
    shared: &'static SharedState,
    /// Since the connection last looked.
    has_ended_one: Cell<bool>,
    malformed: Cell<u32>,
    /// A timer that has been used before need not be set again.
    spare_deadlines: RefCell<Vec<Deadline>>,
}

pub async fn serve(worker: &'static Worker, conn: BufferedConn, peer: Peer) {
    let io = Box::new(PingoraIo(WriteCoalescer::new(conn)));
    let Ok(Ok(mut connection)) = Box::pin(timeout(HANDSHAKE_TIME, handshake(io, Some(options())))).await else {
        return;
    };
    let streams = Rc::new(Streams {
        shared: worker.shared,
        has_ended_one: Cell::new(false),
        malformed: Cell::new(0),
        spare_deadlines: RefCell::default(),
    });
    let open_streams = || Rc::strong_count(&streams) - 1;
    let born_in = worker.phase.get();
    let mut quiet_since = Instant::now();
    let mut sent_goaway = None;
    let mut woken = pin!(worker.wake_idle.notified());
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
                start_stream(&streams, request, respond, peer);
                continue;
            }
            () = &mut woken => woken.set(worker.wake_idle.notified()),
        }
        let now = Instant::now();
        if streams.has_ended_one.take() || open_streams() > 0 {
            quiet_since = now;
        } else {
            streams.spare_deadlines.take();
        }
        let idle_limit = if worker.shared.is_crowded() { CROWDED_TIME } else { IDLE_TIME };
        // One that came during a drain is not sent away at once: it would only come back.
        let is_draining = worker.phase.get() > born_in || born_in == Phase::Closing;
        // The ends of responses may still wait for a slow reader.
        let is_sending = connection.has_streams() && !worker.shared.is_crowded();
        let grace = if is_sending { SENDING_TIME } else { 4 * CLOSING_TIME };
        match sent_goaway {
            None if is_draining || peer.surplus || now > quiet_since + idle_limit => {
                connection.graceful_shutdown();
                sent_goaway = Some(now);
            }
            // The client does not answer the GOAWAY's ping, or does not read.
            Some(sent) if now > quiet_since.max(sent) + grace => return,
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

/// Routes a stream's request, and has a task serve it.
fn start_stream(streams: &Rc<Streams>, request: http::Request<RecvStream>, respond: SendResponse<Bytes>, peer: Peer) {
    let (head, body) = request.into_parts();
    let streams = streams.clone();
    match streams.route(&head, &body, &peer, None) {
        Ok(routed) => spawn_local(serve_stream(streams, routed, Http2Client::new(head.method, body, respond))),
        Err(mut pending) => spawn_local(async move {
            let routed = loop {
                match streams.route(&head, &body, &peer, Some(pending.settle().await)) {
                    Ok(routed) => break routed,
                    Err(again) => pending = again,
                }
            };
            serve_stream(streams, routed, Http2Client::new(head.method, body, respond)).await;
        }),
    };
}

/// The future is boxed at once, because spawning would copy it several times.
fn serve_stream(
    streams: Rc<Streams>,
    mut routed: RoutedRequest,
    mut client: Http2Client,
) -> Pin<Box<impl Future<Output = ()>>> {
    Box::pin(async move {
        let mut deadline = streams.spare_deadlines.borrow_mut().pop().unwrap_or_default();
        routed.serve(&mut client, &mut deadline).await;
        streams.spare_deadlines.borrow_mut().push(deadline);
        streams.has_ended_one.set(true);
    })
}

impl Streams {
    fn route(
        &self,
        head: &Parts,
        body: &RecvStream,
        peer: &Peer,
        settled: Option<Settled>,
    ) -> Result<RoutedRequest, Pending> {
        let routed = with_request(head, body, |request| RoutedRequest::new(self.shared, request, peer, settled));
        routed.unwrap_or_else(|cause| {
            self.malformed.update(|count| count + 1);
            Ok(RoutedRequest::refused(self.shared, peer.ip, cause))
        })
    }
}
