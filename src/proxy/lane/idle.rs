//! One worker's kept connections to backends.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::net::Stream;
use crate::upstream::Backend;

/// Shorter than the 60 s after which an ALB closes an idle connection.
pub const IDLE_TIME: Duration = Duration::from_secs(50);
const MOST_FOR_ONE: usize = 256;

/// By the backend's id.
#[derive(Default)]
pub struct Idle(RefCell<HashMap<u64, Kept>>);

struct Kept {
    backend: Arc<Backend>,
    /// With the end of each one's time. The last was used last.
    streams: Vec<(Stream, Instant)>,
}

impl Idle {
    pub fn take(&self, backend: &Backend) -> Option<super::BufferedConn> {
        let mut all = self.0.borrow_mut();
        let streams = &mut all.get_mut(&backend.id)?.streams;
        std::iter::from_fn(|| streams.pop())
            .find(|(stream, _)| is_quiet(stream))
            .map(|(stream, _)| super::BufferedConn::new(stream))
    }

    pub fn put(&self, backend: Arc<Backend>, stream: Stream, time: Duration) {
        let mut all = self.0.borrow_mut();
        let kept = all.entry(backend.id).or_insert_with(|| Kept { backend, streams: Vec::new() });
        if kept.streams.len() < MOST_FOR_ONE && !kept.backend.is_retired() {
            kept.streams.push((stream, Instant::now() + time));
        }
    }

    /// Closes those whose time is up, whose backend has closed them, or whose backend is gone.
    pub fn sweep(&self) {
        let now = Instant::now();
        self.0.borrow_mut().retain(|_, kept| {
            kept.streams.retain(|(stream, until)| now < *until && is_quiet(stream));
            !kept.streams.is_empty() && !kept.backend.is_retired()
        });
    }
}

/// Whether nothing has arrived, not even a close. This makes a system call only if the runtime saw an event.
fn is_quiet(stream: &Stream) -> bool {
    stream.tcp().try_read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}
