//! Gathers an HTTP/2 connection's frames into few writes.
//!
//! The h2 crate flushes after each DATA frame, which is a system call and a TLS record for each response.
//! Here a flush only asks for the connection's task to run again, behind the streams that are ready. Each
//! run begins with a read, and that sends what has gathered.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::BufferedConn;
use crate::net::buffer::Buffer;

pub struct WriteCoalescer {
    link: BufferedConn,
    output: Buffer,
    /// Bytes were written that have not reached the socket, and a run that will send them is due.
    due: bool,
}

impl WriteCoalescer {
    pub fn new(link: BufferedConn) -> Self {
        Self { link, output: Buffer::default(), due: false }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            let count = ready!(self.link.poll_send(cx, self.output.bytes(), &[]))?;
            self.output.consume(count);
        }
        Pin::new(&mut self.link).poll_flush(cx)
    }
}

impl AsyncRead for WriteCoalescer {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // A client that does not read may still write.
        if self.due && self.poll_send(cx)?.is_ready() {
            self.due = false;
        }
        Pin::new(&mut self.link).poll_read(cx, to)
    }
}

impl AsyncWrite for WriteCoalescer {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.output.is_full() {
            ready!(self.poll_send(cx))?;
        }
        if !std::mem::replace(&mut self.due, true) || self.output.is_empty() {
            cx.waker().wake_by_ref();
        }
        let room = self.output.room(bytes.len());
        let count = room.len();
        room.copy_from_slice(&bytes[..count]);
        self.output.filled(count);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.link).poll_shutdown(cx)
    }
}
