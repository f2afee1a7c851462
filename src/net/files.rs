//! File operations with a deadline. A pipe with no writer or a hung mount would otherwise hold its caller for ever.
//!
//! A system call on a hung mount cannot be interrupted. So each operation runs on a thread of its own, which the
//! caller gives up on. The caller itself waits, so it must not be the control thread or a worker.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const TIMEOUT: Duration = Duration::from_secs(10);
/// A little shorter, so that the reader of a silent pipe ends before it is given up on.
const PIPE_TIMEOUT: Duration = Duration::from_millis(9500);
const PIPE_POLL: Duration = Duration::from_millis(10);
/// A hung mount holds no more threads than this for each directory on it.
const THREADS_PER_DIRECTORY: usize = 16;

static HAS_DEADLINES: AtomicBool = AtomicBool::new(false);
static RUNNING: Mutex<Vec<Operation>> = Mutex::new(Vec::new());
static ENDED: Condvar = Condvar::new();

#[derive(Clone, PartialEq)]
struct Operation {
    path: PathBuf,
    deadline: Instant,
}

/// Lists an operation as running until it is dropped.
struct Permit(Operation);

/// A running instance calls this once. Other commands wait for a pipe or a terminal as long as their user does.
pub fn enable_deadlines() {
    HAS_DEADLINES.store(true, Relaxed);
}

/// Reads a file or a pipe, but at most one byte past `limit`.
pub fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let most = limit as u64 + 1;
    let own_path = path.to_owned();
    run(path, move || {
        if HAS_DEADLINES.load(Relaxed) && is_pipe(&own_path) {
            read_pipe(&own_path, most)
        } else {
            read_file(&own_path, most)
        }
    })
}

/// Does `work`, which uses `path`. After a timeout it may still take effect.
pub fn run<T: Send + 'static>(path: &Path, work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    if !HAS_DEADLINES.load(Relaxed) {
        return work();
    }
    run_until(Operation { path: path.to_owned(), deadline: Instant::now() + TIMEOUT }, work)
}

/// Lets async code wait for a call of [`read`] or [`run`].
pub async fn unblock<T: Send + 'static>(call: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(call).await?
}

fn run_until<T: Send + 'static>(
    operation: Operation,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let deadline = operation.deadline;
    let permit = Permit::acquire(operation)?;
    let (sender, result) = mpsc::channel();
    std::thread::Builder::new().name("file".into()).spawn(move || {
        let outcome = work();
        drop(permit);
        _ = sender.send(outcome);
    })?;
    match result.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
        Ok(outcome) => outcome,
        Err(RecvTimeoutError::Timeout) => Err(no_answer()),
        Err(RecvTimeoutError::Disconnected) => Err(io::Error::other("the operation ended without a result")),
    }
}

impl Permit {
    /// Fails at once while an earlier operation on the same path hangs, since this one would only hang too.
    fn acquire(operation: Operation) -> io::Result<Self> {
        let mut running = RUNNING.lock();
        loop {
            if running.iter().any(|other| other.path == operation.path && other.deadline <= Instant::now()) {
                return Err(no_answer());
            }
            let neighbours = running.iter().filter(|other| other.path.parent() == operation.path.parent());
            if neighbours.count() < THREADS_PER_DIRECTORY {
                running.push(operation.clone());
                return Ok(Self(operation));
            }
            if ENDED.wait_until(&mut running, operation.deadline).timed_out() {
                return Err(no_answer());
            }
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut running = RUNNING.lock();
        if let Some(at) = running.iter().position(|operation| *operation == self.0) {
            running.swap_remove(at);
        }
        ENDED.notify_all();
    }
}

fn no_answer() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "no answer in 10 s; check for a hung mount, or a lock that is never released")
}

pub fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_fifo())
}

fn read_file(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(most).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Never blocks, since a thread that waits for a writer is lost for good if the pipe is deleted.
fn read_pipe(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let deadline = Instant::now() + PIPE_TIMEOUT;
    let mut pipe = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?.take(most);
    let mut bytes = Vec::new();
    while Instant::now() < deadline {
        match pipe.read_to_end(&mut bytes) {
            // A pipe also seems to end while its writer has not come yet.
            Ok(_) if bytes.is_empty() => {}
            Ok(_) => return Ok(bytes),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        if bytes.is_empty() && !is_pipe(path) {
            return read_file(path, most);
        }
        std::thread::sleep(PIPE_POLL);
    }
    Err(io::Error::new(ErrorKind::TimedOut, "it is a pipe, and nothing wrote to it and closed it in time; use a file"))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::AtomicUsize;

    use super::*;

    #[test]
    fn a_hung_mount_holds_one_thread_for_a_file_and_16_for_a_directory_until_it_answers() {
        let mount = Arc::new(Mutex::new(()));
        let started = Arc::new(AtomicUsize::new(0));
        let touch = |path: &str, wait: Duration| {
            let mount = mount.clone();
            let started = started.clone();
            run_until(Operation { path: path.into(), deadline: Instant::now() + wait }, move || {
                started.fetch_add(1, Relaxed);
                drop(mount.lock());
                Ok(())
            })
        };
        let threads = || RUNNING.lock().iter().filter(|operation| operation.path.starts_with("/hung")).count();
        let hung = mount.lock();
        for _ in 0..3 {
            assert_eq!(touch("/hung/same", Duration::ZERO).unwrap_err().kind(), ErrorKind::TimedOut);
        }
        assert_eq!(threads(), 1);
        for number in 0..20 {
            assert!(touch(&format!("/hung/{number}"), Duration::ZERO).is_err());
        }
        assert_eq!(threads(), 16);
        let elsewhere = Operation { path: "/sound/file".into(), deadline: Instant::now() + TIMEOUT };
        assert_eq!(run_until(elsewhere, || Ok(7)).unwrap(), 7);

        drop(hung);
        ENDED.wait_while(&mut RUNNING.lock(), |running| running.iter().any(|it| it.path.starts_with("/hung")));
        touch("/hung/same", TIMEOUT).unwrap();
        assert_eq!(started.load(Relaxed), 17);
    }
}
