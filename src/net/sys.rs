//! The system calls that no dependency wraps. This is the only module with `unsafe`.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use tokio::sync::{Semaphore, SemaphorePermit};

/// Raises the soft limit on open files to the hard one, and returns it.
pub fn raise_descriptor_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 1024, rlim_max: 1024 };
    // SAFETY: each call gets a valid pointer to one `rlimit`.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        let raised = libc::rlimit { rlim_cur: limit.rlim_max.min(1 << 20).max(limit.rlim_cur), ..limit };
        if libc::setrlimit(libc::RLIMIT_NOFILE, &raw const raised) == 0 {
            limit = raised;
        }
    }
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}

/// How many bytes the peer has acknowledged on a TCP connection.
#[cfg(target_os = "linux")]
pub fn bytes_acknowledged(socket: BorrowedFd<'_>) -> Option<u64> {
    use std::os::fd::AsRawFd;
    // `tcpi_bytes_acked` is the 16th word of `struct tcp_info`, which the libc crate has only in part.
    let mut info = [0u64; 16];
    let mut length = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `info`.
    let failed = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            info.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    // The SYN counts as a byte, so 0 comes only from a kernel that does not keep the count.
    (failed == 0 && length as usize == size_of_val(&info) && info[15] > 0).then_some(info[15])
}

#[cfg(not(target_os = "linux"))]
pub fn bytes_acknowledged(_: BorrowedFd<'_>) -> Option<u64> {
    None
}

/// How many of the bytes written to a TCP connection its peer has not acknowledged. A reset does not change that.
#[cfg(target_os = "linux")]
pub fn bytes_unacknowledged(socket: BorrowedFd<'_>) -> Option<u64> {
    use std::os::fd::AsRawFd;
    let mut count: libc::c_int = 0;
    // SAFETY: the kernel writes one `int`. On a socket, TIOCOUTQ is SIOCOUTQ.
    let failed = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    if failed == 0 { count.try_into().ok() } else { None }
}

#[cfg(not(target_os = "linux"))]
pub fn bytes_unacknowledged(_: BorrowedFd<'_>) -> Option<u64> {
    None
}

thread_local! {
    static SPARE_PIPES: RefCell<Vec<Ends>> = const { RefCell::new(Vec::new()) };
}

/// Large pipes move a body in fewer calls. Only a few are, since Linux gives a user tiny ones past 64 MiB of them.
static LARGE_PIPES: Semaphore = Semaphore::const_new(16);

/// Carries bytes from socket to socket inside the kernel.
pub struct Pipe {
    ends: Option<Ends>,
    pub held: usize,
}

struct Ends {
    out: OwnedFd,
    into: OwnedFd,
    _large: Option<SemaphorePermit<'static>>,
}

impl Ends {
    fn new() -> Option<Self> {
        if !cfg!(target_os = "linux") {
            return None;
        }
        let (out, into) = io::pipe().ok()?;
        let _large = match LARGE_PIPES.try_acquire() {
            Ok(permit) if enlarge(into.as_fd()) => Some(permit),
            _ => None,
        };
        Some(Self { out: out.into(), into: into.into(), _large })
    }
}

impl Pipe {
    /// The size of a large one: the most that Linux allows without privileges.
    const LARGEST: usize = 1 << 20;

    /// `None` where there is no `splice`, or no descriptor to spare.
    pub fn borrow() -> Option<Self> {
        Some(Self { ends: Some(SPARE_PIPES.with_borrow_mut(Vec::pop).or_else(Ends::new)?), held: 0 })
    }

    /// The pipe must be empty, so that `WouldBlock` speaks of the socket.
    pub fn fill(&mut self, from: BorrowedFd<'_>, most: u64) -> io::Result<usize> {
        let Ends { into, .. } = self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        splice(from, into.as_fd(), most.min(Self::LARGEST as u64) as usize).inspect(|moved| self.held += moved)
    }

    pub fn drain(&mut self, to: BorrowedFd<'_>) -> io::Result<usize> {
        let Ends { out, .. } = self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        splice(out.as_fd(), to, self.held).inspect(|moved| self.held -= moved)
    }
}

impl Drop for Pipe {
    /// A pipe that still holds one client's bytes must never serve another.
    fn drop(&mut self) {
        if self.held > 0 {
            return;
        }
        _ = SPARE_PIPES.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if spare.len() < 16 {
                spare.extend(self.ends.take());
            }
        });
    }
}

#[cfg(target_os = "linux")]
fn enlarge(pipe: BorrowedFd<'_>) -> bool {
    use std::os::fd::AsRawFd;
    // SAFETY: the descriptor is open, and the call touches no memory.
    unsafe { libc::fcntl(pipe.as_raw_fd(), libc::F_SETPIPE_SZ, Pipe::LARGEST as libc::c_int) >= 0 }
}

#[cfg(not(target_os = "linux"))]
fn enlarge(_: BorrowedFd<'_>) -> bool {
    false
}

#[cfg(target_os = "linux")]
fn splice(from: BorrowedFd<'_>, to: BorrowedFd<'_>, most: usize) -> io::Result<usize> {
    use std::os::fd::AsRawFd;
    let (none, flags) = (std::ptr::null_mut(), libc::SPLICE_F_NONBLOCK | libc::SPLICE_F_MOVE);
    // SAFETY: both descriptors are open, and null offsets are what sockets and pipes need.
    let moved = unsafe { libc::splice(from.as_raw_fd(), none, to.as_raw_fd(), none, most, flags) };
    usize::try_from(moved).map_err(|_| io::Error::last_os_error())
}

#[cfg(not(target_os = "linux"))]
fn splice(_: BorrowedFd<'_>, _: BorrowedFd<'_>, _: usize) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// This is the proof on which a POST may be sent again.
    #[test]
    fn the_count_stands_still_only_if_the_peer_had_closed_before_the_request_came() {
        for closed_first in [true, false] {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let mut proxy = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let mut backend = Some(listener.accept().unwrap().0);
            if closed_first {
                backend = None;
            }
            let before = bytes_acknowledged(proxy.as_fd()).unwrap();
            proxy.write_all(b"POST").unwrap();
            backend.into_iter().for_each(|mut backend| backend.read_exact(&mut [0; 4]).unwrap());
            assert_eq!(proxy.read(&mut [0]).unwrap(), 0);
            assert_eq!(bytes_acknowledged(proxy.as_fd()), Some(if closed_first { before } else { before + 4 }));
            assert_eq!(bytes_unacknowledged(proxy.as_fd()), Some(if closed_first { 4 } else { 0 }));
        }
    }
}
