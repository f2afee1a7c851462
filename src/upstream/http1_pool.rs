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
    /// The last was used last.
    streams: Vec<Idle>,
}

struct Idle {
    stream: Stream,
    since: Instant,
    /// How long it is kept, if the backend has announced its own timeout.
    announced: Option<Duration>,
}

/// Which idle connections a request may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reuse {
    /// The request can be sent again if it meets the backend's close.
    Any,
    /// Only one that the backend is known not to be closing.
    Trusted,
}

pub fn take(backend: &Backend, reuse: Reuse) -> Option<Stream> {
    IDLE.with_borrow_mut(|all| {
        let streams = &mut all.get_mut(&backend.id)?.streams;
        while let Some(idle) = streams.pop() {
            if !is_quiet(&idle.stream) {
                backend.trusted_idle_time.saw_closed(idle.since.elapsed());
            } else if reuse == Reuse::Any || idle.is_trusted(backend) {
                return Some(idle.stream);
            } else {
                // The others are older still. They stay, to show how long the backend keeps them.
                streams.push(idle);
                break;
            }
        }
        None
    })
}

/// `announced` is the backend's `Keep-Alive: timeout`.
pub fn put(backend: &Arc<Backend>, stream: Stream, announced: Option<Duration>) {
    let announced = announced.map(|timeout| timeout.saturating_sub(ANNOUNCED_MARGIN).min(IDLE_TIMEOUT));
    if announced == Some(Duration::ZERO) || backend.is_retired() {
        return;
    }
    IDLE.with_borrow_mut(|all| {
        let idle =
            all.entry(backend.id).or_insert_with(|| Connections { backend: backend.clone(), streams: Vec::new() });
        if idle.streams.len() == MOST_FOR_ONE_BACKEND {
            idle.streams.remove(0);
        }
        idle.streams.push(Idle { stream, since: Instant::now(), announced });
    });
}

/// Closes those whose time is up, whose backend has closed them, or whose backend is gone.
pub fn sweep() {
    let now = Instant::now();
    IDLE.with_borrow_mut(|all| {
        all.retain(|_, Connections { backend, streams }| {
            streams.retain(|idle| {
                let age = now.saturating_duration_since(idle.since);
                if !is_quiet(&idle.stream) {
                    backend.trusted_idle_time.saw_closed(age);
                    return false;
                }
                backend.trusted_idle_time.saw_open(age);
                age < idle.announced.unwrap_or(IDLE_TIMEOUT)
            });
            !streams.is_empty() && !backend.is_retired()
        });
    });
}

impl Idle {
    fn is_trusted(&self, backend: &Backend) -> bool {
        self.announced.is_some() || backend.trusted_idle_time.covers(self.since.elapsed())
    }
}

/// Whether nothing has arrived, not even a close. This makes a system call only if the runtime saw an event.
fn is_quiet(stream: &Stream) -> bool {
    stream.tcp().is_some_and(|tcp| tcp.try_read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock))
}
