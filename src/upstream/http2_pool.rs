//! One worker's connections to HTTP/2 backends, each of which many requests share.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use h2::client::{Builder, SendRequest};

use super::backend::Backend;
use super::dial::Dialer;
use super::http1_pool::IDLE_TIMEOUT;
use crate::http::Cause;
use crate::net::{BufferedConn, WriteCoalescer};

/// On one connection, unless the backend allows fewer.
const MOST_STREAMS: u32 = 100;
/// How much of one response may wait in memory for a client that does not read.
const STREAM_WINDOW: u32 = 512 << 10;
/// With any less, a few paused streams would use it up and stop all the others.
const CONNECTION_WINDOW: u32 = MOST_STREAMS * STREAM_WINDOW;
/// How much of one upload may wait in memory for the backend's socket.
const SEND_BUFFER: usize = 128 << 10;
/// Servers close a connection on which too many streams are cancelled, and that would fail other clients' requests.
const MOST_CANCELLED: u32 = 150;
const LARGEST_HEAD: u32 = 1 << 20;

thread_local! {
    /// By the backend's id.
    static OPEN: RefCell<HashMap<u64, Connections>> = RefCell::default();
}

struct Connections {
    backend: Arc<Backend>,
    open: Vec<Connection>,
    /// Held while a connection is opened, so that a burst of requests shares it.
    opening: Arc<tokio::sync::Mutex<()>>,
}

struct Connection {
    sender: SendRequest<Bytes>,
    /// Each [`Slot`] holds a clone, so this also counts the streams.
    condition: Arc<Condition>,
    idle_since: Option<Instant>,
}

/// What the streams have found out about their connection.
#[derive(Default)]
struct Condition {
    /// It is to take no more requests.
    retired: AtomicBool,
    /// Uploads that wait for the backend's window. They may have used up that of the whole connection.
    blocked: AtomicU32,
    cancelled: AtomicU32,
}

/// Room for one request on a connection.
pub struct Slot {
    pub sender: SendRequest<Bytes>,
    condition: Arc<Condition>,
    is_blocked: bool,
}

impl Slot {
    /// While its upload is blocked, new requests go to another connection.
    pub fn set_blocked(&mut self, is_blocked: bool) {
        match (std::mem::replace(&mut self.is_blocked, is_blocked), is_blocked) {
            (false, true) => _ = self.condition.blocked.fetch_add(1, Relaxed),
            (true, false) => _ = self.condition.blocked.fetch_sub(1, Relaxed),
            _ => {}
        }
    }

    pub fn count_cancellation(&self) {
        if self.condition.cancelled.fetch_add(1, Relaxed) + 1 >= MOST_CANCELLED {
            self.retire_connection();
        }
    }

    /// The connection finishes its streams and takes no more.
    pub fn retire_connection(&self) {
        self.condition.retired.store(true, Relaxed);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.set_blocked(false);
    }
}

/// A slot on a connection that is open.
pub fn take(backend: &Backend) -> Option<Slot> {
    OPEN.with_borrow_mut(|all| all.get_mut(&backend.id)?.open.iter_mut().find_map(Connection::take))
}

/// A slot on a new connection.
pub async fn open(dialer: &Dialer, backend: &Arc<Backend>) -> Result<Slot, Cause> {
    let opening = with_connections(backend, |connections| connections.opening.clone());
    let _opening = opening.lock().await;
    if let Some(slot) = take(backend) {
        return Ok(slot);
    }
    let sender = handshake(dialer, backend).await?;
    let connection = Connection { sender, condition: Arc::default(), idle_since: None };
    let slot = connection.slot();
    with_connections(backend, |connections| connections.open.push(connection));
    Ok(slot)
}

/// Lets go of the connections that are idle for too long or can take no more. Each closes with its last stream.
pub fn sweep() {
    let now = Instant::now();
    OPEN.with_borrow_mut(|all| {
        all.retain(|_, connections| {
            connections.open.retain_mut(|connection| connection.is_usable() && !connection.has_expired(now));
            let is_opening = Arc::strong_count(&connections.opening) > 1;
            (is_opening || !connections.open.is_empty()) && !connections.backend.is_retired()
        });
    });
}

fn with_connections<T>(backend: &Arc<Backend>, work: impl FnOnce(&mut Connections) -> T) -> T {
    let none = || Connections { backend: backend.clone(), open: Vec::new(), opening: Arc::default() };
    OPEN.with_borrow_mut(|all| work(all.entry(backend.id).or_insert_with(none)))
}

/// Waits for the backend's settings. So no request goes to a server that has not accepted the connection yet, or
/// past the number of streams that it allows.
async fn handshake(dialer: &Dialer, backend: &Backend) -> Result<SendRequest<Bytes>, Cause> {
    let stream = dialer.connect(backend, b"h2").await.map_err(|failed| failed.cause)?;
    let mut builder = Builder::new();
    builder
        .enable_push(false)
        .initial_max_send_streams(0)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(SEND_BUFFER)
        .max_header_list_size(LARGEST_HEAD)
        // These two guard against a hostile peer by closing the connection. Here a client that cancels or pauses
        // its own requests could set them off, and would fail everybody else's.
        .max_local_error_reset_streams(None)
        .data_frame_budget(usize::MAX / 2);
    let cause_of = |error: h2::Error| if error.is_io() { Cause::Terminated } else { Cause::BadResponse };
    let io = WriteCoalescer::new(BufferedConn::new(stream));
    let (sender, mut connection) = builder.handshake(io).await.map_err(cause_of)?;
    poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Ready(ended) => Poll::Ready(Err(ended.map_or_else(cause_of, |()| Cause::Terminated))),
        Poll::Pending if connection.max_concurrent_send_streams() > 0 => Poll::Ready(Ok(())),
        Poll::Pending => Poll::Pending,
    })
    .await?;
    tokio::spawn(connection);
    Ok(sender)
}

impl Connection {
    fn take(&mut self) -> Option<Slot> {
        let limit = self.sender.current_max_send_streams().min(MOST_STREAMS as usize);
        if self.streams() >= limit || self.condition.blocked.load(Relaxed) > 0 || !self.is_usable() {
            return None;
        }
        self.idle_since = None;
        Some(self.slot())
    }

    fn slot(&self) -> Slot {
        Slot { sender: self.sender.clone(), condition: self.condition.clone(), is_blocked: false }
    }

    fn streams(&self) -> usize {
        Arc::strong_count(&self.condition) - 1
    }

    /// It is not, once it has failed or the backend has sent GOAWAY.
    fn is_usable(&mut self) -> bool {
        let ready = self.sender.poll_ready(&mut Context::from_waker(Waker::noop()));
        matches!(ready, Poll::Ready(Ok(()))) && !self.condition.retired.load(Relaxed)
    }

    fn has_expired(&mut self, now: Instant) -> bool {
        self.streams() == 0 && now >= *self.idle_since.get_or_insert(now) + IDLE_TIMEOUT
    }
}
