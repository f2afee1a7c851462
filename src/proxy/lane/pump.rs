//! Moves one message from one connection to another: a head that was made here, and a body that is read.

use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncWrite, Interest};

use crate::http::framing::Framing;
use crate::net::BufferedConn;
use crate::net::Stream;
use crate::net::buffer::CAPACITY;
use crate::net::sys::Pipe;

/// The most of a request's body that is kept for another try. Pingora keeps as much.
const REPEATABLE: u64 = 64 << 10;
/// Up to here, copying a body behind its head is cheaper than a vectored write.
const SMALL: usize = 4 << 10;
/// From here on, `splice` is cheaper than reading and writing.
const LARGE: u64 = 16 << 10;
/// With this much to come, it pays to stop watching a source that is ahead.
const LONG: u64 = 512 << 10;

pub struct Pump {
    framing: Framing,
    /// What goes first, and how much of it has gone.
    out: Vec<u8>,
    sent: usize,
    /// What goes next: this many bytes at the front of the source's input.
    approved: usize,
    pipe: Option<Pipe>,
    /// `out` holds the whole message so far.
    repeatable: bool,
    /// The source ends its body by closing, and the destination needs chunks.
    chunk: bool,
    /// Bytes of the body.
    pub data: u64,
    /// Reads and writes so far. A timeout is the time for which this stands still.
    pub moves: u64,
    /// It waits for the destination, not the source.
    pub blocked: bool,
}

#[derive(Debug)]
pub enum Stop {
    /// The source broke off or ended early.
    Read,
    Malformed,
    Write(io::ErrorKind),
}

impl Pump {
    pub fn new(head: Vec<u8>, framing: Framing) -> Self {
        let (sent, approved, pipe, repeatable, chunk, data, moves, blocked) = Default::default();
        Self { framing, out: head, sent, approved, pipe, repeatable, chunk, data, moves, blocked }
    }

    pub fn repeatable(head: Vec<u8>, framing: Framing) -> Self {
        Self { repeatable: true, ..Self::new(head, framing) }
    }

    pub fn chunking(head: Vec<u8>) -> Self {
        Self { chunk: true, ..Self::new(head, Framing::UntilClose) }
    }

    /// The head and the framing, for a destination that is no HTTP/1 connection.
    pub fn into_parts(self) -> (Vec<u8>, Framing) {
        (self.out, self.framing)
    }

    /// Goes back to the start, if the whole message is still at hand.
    pub fn rewind(&mut self) -> bool {
        self.sent = 0;
        self.repeatable
    }

    /// The first bytes of the head, for the caller to send.
    pub fn take_start(&mut self, count: usize) -> &[u8] {
        self.sent = count.min(self.out.len());
        &self.out[..self.sent]
    }

    pub fn has_sent_nothing(&self) -> bool {
        self.repeatable && self.sent == 0
    }

    /// Whether the source's next byte is no longer part of this message.
    pub fn has_read_all(&self) -> bool {
        self.framing.is_done() && self.approved == 0
    }

    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut BufferedConn,
        to: &mut BufferedConn,
    ) -> Poll<Result<(), Stop>> {
        let write_failed = |error: io::Error| Stop::Write(error.kind());
        loop {
            if self.approved == 0 && !from.input.is_empty() && !self.framing.is_done() {
                self.admit(from)?;
            }
            self.blocked = true;
            if self.sent < self.out.len() || self.approved > 0 {
                let (first, second) = (&self.out[self.sent..], &from.input.bytes()[..self.approved]);
                let written = ready!(to.poll_send(cx, first, second)).map_err(write_failed)?;
                let of_input = written.saturating_sub(first.len());
                (self.sent, self.approved) = (self.sent + written - of_input, self.approved - of_input);
                from.input.consume(of_input);
            } else if let Some(pipe) = self.pipe.as_mut().filter(|pipe| pipe.held > 0) {
                ready!(poll_drain(cx, pipe, to)).map_err(write_failed)?;
            } else {
                ready!(Pin::new(&mut to.stream).poll_flush(cx)).map_err(write_failed)?;
                self.blocked = false;
                if self.framing.is_done() {
                    self.pipe = None;
                    return Poll::Ready(Ok(()));
                }
                if ready!(self.poll_source(cx, from, to)).map_err(|_| Stop::Read)? == 0 {
                    self.end()?;
                }
            }
            self.moves += 1;
        }
    }

    /// Whether a long spliced body waits for its destination.
    pub fn is_backed_up(&self) -> bool {
        self.blocked
            && self.pipe.as_ref().is_some_and(|pipe| pipe.held > 0)
            && matches!(self.framing, Framing::Length(LONG..))
    }

    /// Goes on splicing from a socket that wakes nobody, for as long as it has bytes at hand.
    pub fn poll_unwatched(
        &mut self,
        cx: &mut Context<'_>,
        from: BorrowedFd<'_>,
        to: &BufferedConn,
    ) -> Poll<io::Result<()>> {
        while let (Some(pipe), Framing::Length(left @ LARGE..)) = (&mut self.pipe, &mut self.framing) {
            self.blocked = pipe.held > 0;
            if self.blocked {
                ready!(poll_drain(cx, pipe, to))?;
            } else {
                // `poll` meets an end or an error again.
                let Ok(count @ 1..) = pipe.fill(from, *left) else { break };
                (*left, self.data) = (*left - count as u64, self.data + count as u64);
            }
            self.moves += 1;
        }
        Poll::Ready(Ok(()))
    }

    /// Takes in what has been read.
    fn admit(&mut self, from: &mut BufferedConn) -> Result<(), Stop> {
        let (count, data) = self.framing.advance(from.input.bytes()).ok_or(Stop::Malformed)?;
        self.data += data as u64;
        self.repeatable &= self.data <= REPEATABLE;
        if !self.repeatable && self.sent == self.out.len() {
            self.out.clear();
            self.sent = 0;
        }
        let bytes = &from.input.bytes()[..count];
        if self.chunk {
            _ = write!(self.out, "{count:x}\r\n");
            self.out.extend_from_slice(bytes);
            self.out.extend_from_slice(b"\r\n");
        } else if self.repeatable || (count <= SMALL && !self.out.is_empty()) {
            self.out.extend_from_slice(bytes);
        } else {
            self.approved = count;
            return Ok(());
        }
        from.input.consume(count);
        Ok(())
    }

    fn poll_source(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut BufferedConn,
        to: &BufferedConn,
    ) -> Poll<io::Result<usize>> {
        if let (Framing::Length(left @ LARGE..), Stream::Plain(source), Stream::Plain(_)) =
            (&mut self.framing, &from.stream, &to.stream)
            && (!self.repeatable || self.data + *left > REPEATABLE)
        {
            // A transfer that waits for its source needs no pipe.
            if source.poll_read_ready(cx)?.is_pending() {
                self.pipe = None;
                return Poll::Pending;
            }
            self.pipe = self.pipe.take().or_else(Pipe::borrow);
            if let Some(pipe) = &mut self.pipe {
                let moved = poll_socket(cx, &from.stream, Interest::READABLE, || pipe.fill(source.as_fd(), *left));
                match moved {
                    Poll::Ready(Ok(count)) => {
                        (*left, self.data, self.repeatable) = (*left - count as u64, self.data + count as u64, false)
                    }
                    _ => self.pipe = None,
                }
                return moved;
            }
        }
        from.poll_fill(cx, CAPACITY)
    }

    fn end(&mut self) -> Result<(), Stop> {
        if self.framing != Framing::UntilClose {
            return Err(Stop::Read);
        }
        if self.chunk {
            self.out.extend_from_slice(b"0\r\n\r\n");
        }
        self.framing = Framing::DONE;
        Ok(())
    }
}

fn poll_drain(cx: &mut Context<'_>, pipe: &mut Pipe, to: &BufferedConn) -> Poll<io::Result<usize>> {
    poll_socket(cx, &to.stream, Interest::WRITABLE, || pipe.drain(to.stream.tcp().as_fd()))
}

/// Makes a system call on a socket once it is ready.
fn poll_socket(
    cx: &mut Context<'_>,
    stream: &Stream,
    interest: Interest,
    mut call: impl FnMut() -> io::Result<usize>,
) -> Poll<io::Result<usize>> {
    let socket = stream.tcp();
    loop {
        ready!(if interest.is_readable() { socket.poll_read_ready(cx) } else { socket.poll_write_ready(cx) })?;
        match socket.try_io(interest, &mut call) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            outcome => return Poll::Ready(outcome),
        }
    }
}
