//! One worker's idle keep-alive connections to HTTP/1 backends.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::backend::Backend;
use crate::net::Stream;

/// Shorter than the 60 s after which an ALB closes an idle connection.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
/// By how much berthgate closes before a backend that has announced its own timeout, as Node.js and Apache do. That
/// avoids sending a request into the backend's close. It covers the second between two sweeps.
const ANNOUNCED_MARGIN: Duration = Duration::from_millis(1500);
const MOST_FOR_ONE_BACKEND: usize = 256;

thread_local! {
    /// By the backend's id.
    static IDLE: RefCell<HashMap<u64, Connections>> = RefCell::default();
}

struct Connections {
    backend: Arc<Backend>,
    /// With the end of each one's time. The last was used last.
    streams: Vec<(Stream, Instant)>,
}

pub fn take(backend: &Backend) -> Option<Stream> {
    IDLE.with_borrow_mut(|all| {
        let streams = &mut all.get_mut(&backend.id)?.streams;
        std::iter::from_fn(|| streams.pop()).map(|(stream, _)| stream).find(is_quiet)
    })
}

/// `announced` is the backend's `Keep-Alive: timeout`.
pub fn put(backend: &Arc<Backend>, stream: Stream, announced: Option<Duration>) {
    let timeout = announced.map_or(IDLE_TIMEOUT, |it| it.saturating_sub(ANNOUNCED_MARGIN).min(IDLE_TIMEOUT));
    if timeout.is_zero() || backend.is_retired() {
        return;
    }
    IDLE.with_borrow_mut(|all| {
        let idle =
            all.entry(backend.id).or_insert_with(|| Connections { backend: backend.clone(), streams: Vec::new() });
        if idle.streams.len() < MOST_FOR_ONE_BACKEND {
            idle.streams.push((stream, Instant::now() + timeout));
        }
    });
}

/// Closes those whose time is up, whose backend has closed them, or whose backend is gone.
pub fn sweep() {
    let now = Instant::now();
    IDLE.with_borrow_mut(|all| {
        all.retain(|_, idle| {
            idle.streams.retain(|(stream, until)| now < *until && is_quiet(stream));
            !idle.streams.is_empty() && !idle.backend.is_retired()
        });
    });
}

/// Whether nothing has arrived, not even a close. This makes a system call only if the runtime saw an event.
fn is_quiet(stream: &Stream) -> bool {
    stream.tcp().is_some_and(|tcp| tcp.try_read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock))
}
