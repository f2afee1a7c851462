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

/// The thread that writes, and those that are still blocked on earlier outputs.
const MOST_THREADS: usize = 4;

pub(super) struct Output {
    /// Its device and inode; `None` for a standard stream.
    pub file: Option<(u64, u64)>,
    pub writer: Box<dyn Write + Send>,
}

impl Output {
    pub fn standard(stream: impl Write + Send + 'static) -> Self {
        Self { file: None, writer: Box::new(stream) }
    }
}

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
    /// The [`Output::file`] that the current thread writes to.
    file: Option<(u64, u64)>,
    /// The number of the current thread. Earlier ones end when their write does.
    generation: u64,
    threads: usize,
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

    pub(super) fn close(&self) {
        self.0.open.store(false, Relaxed);
    }

    /// Takes lines although there is no output yet.
    pub fn queue_until_directed(&self) {
        self.0.open.store(true, Relaxed);
    }

    /// Another file gets a new thread, since the current one may be blocked on the last for good.
    pub(super) fn direct(&self, output: Output) {
        self.0.open.store(true, Relaxed);
        let mut queue = self.0.queue.lock();
        let needs_thread = queue.threads == 0 || queue.file != output.file;
        if needs_thread && queue.threads < MOST_THREADS {
            let backlog = self.0.clone();
            let generation = queue.generation + 1;
            if std::thread::Builder::new().name("log".into()).spawn(move || backlog.run(generation)).is_ok() {
                queue.generation = generation;
                queue.threads += 1;
                queue.file = output.file;
                self.0.filled.notify_all();
            }
        }
        let unused = queue.next_output.replace(output);
        drop(queue);
        // Closing a file can block too, so it is left to a thread that may wait.
        if let Some(unused) = unused {
            tokio::task::spawn_blocking(move || drop(unused));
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
    fn run(&self, generation: u64) {
        let mut output: Box<dyn Write + Send> = Box::new(io::sink());
        let mut batch = Vec::new();
        loop {
            let mut queue = self.queue.lock();
            if queue.generation == generation {
                queue.writing = false;
            }
            self.filled.wait_while(&mut queue, |queue| queue.lines.is_empty() && queue.generation == generation);
            if queue.generation != generation {
                drop(queue);
                drop(output);
                self.queue.lock().threads -= 1;
                return;
            }
            queue.writing = true;
            std::mem::swap(&mut queue.lines, &mut batch);
            let next = queue.next_output.take();
            if let Some(next) = &next {
                queue.file = next.file;
            }
            drop(queue);
            if let Some(next) = next {
                output = next.writer;
            }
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
