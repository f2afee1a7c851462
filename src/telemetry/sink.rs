//! A log that drops lines rather than wait for a blocked pipe or a full disk.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;

use super::metrics;

/// About 15,000 access lines, so a short stall loses nothing.
const BACKLOG: usize = 4 << 20;
/// Lines gather for this long, so that a busy log costs few system calls.
const GATHER: Duration = Duration::from_millis(10);

type Output = Box<dyn Write + Send>;

/// Lines on their way to one output, which a thread of its own writes.
pub struct Sink(Arc<Backlog>);

struct Backlog {
    open: AtomicBool,
    queue: Mutex<Queue>,
    filled: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    next_output: Option<Output>,
    started: bool,
    writing: bool,
}

impl Sink {
    pub(super) fn new(name: &str) -> Self {
        let dropped = metrics::DROPPED_LINES.with_label_values(&[name]);
        Self(Arc::new(Backlog { open: false.into(), queue: Mutex::default(), filled: Condvar::new(), dropped }))
    }

    pub fn is_open(&self) -> bool {
        self.0.open.load(Relaxed)
    }

    pub(super) fn direct(&self, output: Option<Output>) {
        self.0.open.store(output.is_some(), Relaxed);
        let Some(output) = output else { return };
        let mut queue = self.0.queue.lock();
        queue.next_output = Some(output);
        if !queue.started {
            let backlog = self.0.clone();
            queue.started = std::thread::Builder::new().name("log".into()).spawn(move || backlog.run()).is_ok();
        }
    }

    /// Queues one whole line, with its line break.
    pub fn push(&self, line: &[u8]) {
        let mut queue = self.0.queue.lock();
        if queue.lines.len() + line.len() > BACKLOG {
            return self.0.dropped.inc();
        }
        queue.lines.extend_from_slice(line);
        self.0.filled.notify_one();
    }

    pub(super) fn flush(&self, timeout: Duration) {
        let deadline = Instant::now() + timeout;
        let busy = |queue: &Queue| queue.writing || !queue.lines.is_empty();
        while busy(&self.0.queue.lock()) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Backlog {
    fn run(&self) {
        let (mut output, mut batch): (Output, _) = (Box::new(io::sink()), Vec::new());
        loop {
            let mut queue = self.queue.lock();
            queue.writing = false;
            self.filled.wait_while(&mut queue, |queue| queue.lines.is_empty());
            queue.writing = true;
            std::mem::swap(&mut queue.lines, &mut batch);
            let next = queue.next_output.take();
            drop(queue);
            output = next.unwrap_or(output);
            if output.write_all(&batch).and_then(|()| output.flush()).is_err() {
                self.dropped.inc_by(memchr::memchr_iter(b'\n', &batch).count() as u64);
            }
            batch.clear();
            batch.shrink_to(256 << 10);
            std::thread::sleep(GATHER);
        }
    }
}

/// tracing writes each event in one call.
impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
