//! Moves bytes from one plain socket to another inside the kernel.

use std::io;
use std::os::fd::AsFd;
use std::task::{Context, Poll, ready};

use tokio::io::Interest;
use tokio::net::TcpStream;

use super::stream::Stream;
use super::sys::Pipe;

/// One transfer. It holds a pipe only while bytes are moving.
#[derive(Default)]
pub struct Splice {
    pipe: Option<Pipe>,
    /// The source's socket, while the runtime does not watch it.
    unwatched: Option<std::net::TcpStream>,
}

impl Splice {
    /// Whether bytes have left the source and not yet reached the destination.
    pub fn holds_bytes(&self) -> bool {
        self.pipe.as_ref().is_some_and(|pipe| pipe.held > 0)
    }

    /// Takes at most `most` bytes from `source`. 0 means its end, and `None` that `splice` cannot be used now.
    pub fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut Stream,
        most: u64,
    ) -> Poll<io::Result<Option<usize>>> {
        if let (Some(socket), Some(pipe)) = (&self.unwatched, &mut self.pipe) {
            match pipe.fill(socket.as_fd(), most) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.watch(source)?,
                moved => return Poll::Ready(moved.map(Some)),
            }
        }
        let Stream::Plain(socket) = source else { return Poll::Ready(Ok(None)) };
        // A transfer that waits for its source gives its pipe back.
        let pipe = self.pipe.take();
        ready!(socket.poll_read_ready(cx))?;
        let Some(mut pipe) = pipe.or_else(Pipe::borrow) else { return Poll::Ready(Ok(None)) };
        let moved = ready!(poll_call(cx, socket, Interest::READABLE, || pipe.fill(socket.as_fd(), most)))?;
        self.pipe = Some(pipe);
        Poll::Ready(Ok(Some(moved)))
    }

    /// Sends some of the bytes that it holds.
    pub fn poll_drain(&mut self, cx: &mut Context<'_>, destination: &TcpStream) -> Poll<io::Result<usize>> {
        let Some(pipe) = &mut self.pipe else { return Poll::Ready(Ok(0)) };
        poll_call(cx, destination, Interest::WRITABLE, || pipe.drain(destination.as_fd()))
    }

    /// Takes the source's socket from the runtime, until it has no bytes at hand or [`Self::watch`] is called.
    /// While the destination is behind, each of the source's packets would wake the worker for nothing.
    pub fn unwatch(&mut self, source: &mut Stream) -> io::Result<()> {
        match std::mem::replace(source, Stream::Lent) {
            Stream::Plain(socket) => self.unwatched = Some(socket.into_std()?),
            other => *source = other,
        }
        Ok(())
    }

    /// Gives the source its socket back, if it was taken.
    pub fn watch(&mut self, source: &mut Stream) -> io::Result<()> {
        if let Some(socket) = self.unwatched.take() {
            *source = Stream::Plain(TcpStream::from_std(socket)?);
        }
        Ok(())
    }
}

/// Makes a system call on a socket once it is ready.
fn poll_call(
    cx: &mut Context<'_>,
    socket: &TcpStream,
    interest: Interest,
    mut call: impl FnMut() -> io::Result<usize>,
) -> Poll<io::Result<usize>> {
    loop {
        ready!(if interest.is_readable() { socket.poll_read_ready(cx) } else { socket.poll_write_ready(cx) })?;
        match socket.try_io(interest, &mut call) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            outcome => return Poll::Ready(outcome),
        }
    }
}
