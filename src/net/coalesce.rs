//! Gathers an HTTP/2 connection's frames into few writes.
//!
//! The h2 crate flushes after each DATA frame, which is a system call and a TLS record for each message.
//! Here a flush only asks for the connection's task to run again, behind the streams that are ready. Each
//! run begins with a read, and that sends what has gathered.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::buffer::Buffer;
use super::conn::BufferedConn;

pub struct WriteCoalescer {
    conn: BufferedConn,
    output: Buffer,
    state: State,
}

#[derive(PartialEq, Eq)]
enum State {
    Sent,
    /// Bytes have not reached the socket, and a run that will send them is due.
    Gathering,
    /// A write has failed, and later ones are dropped. Reading goes on to the end, because the peer's last frames
    /// may hold a GOAWAY that says which requests it never saw.
    Broken,
}

impl WriteCoalescer {
    pub fn new(conn: BufferedConn) -> Self {
        Self { conn, output: Buffer::default(), state: State::Sent }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.state == State::Gathering {
            self.state = match ready!(self.poll_write_output(cx)) {
                Ok(()) => State::Sent,
                Err(_) => State::Broken,
            };
            self.output.clear();
        }
        Poll::Ready(())
    }

    fn poll_write_output(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            let count = ready!(self.conn.poll_send(cx, self.output.bytes(), &[]))?;
            self.output.consume(count);
        }
        Pin::new(&mut self.conn).poll_flush(cx)
    }
}

impl AsyncRead for WriteCoalescer {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // A peer that does not read may still write.
        _ = self.poll_send(cx);
        Pin::new(&mut self.conn).poll_read(cx, to)
    }
}

impl AsyncWrite for WriteCoalescer {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.output.is_full() {
            ready!(self.poll_send(cx));
        }
        if self.state == State::Broken {
            return Poll::Ready(Ok(bytes.len()));
        }
        if self.output.is_empty() {
            cx.waker().wake_by_ref();
        }
        self.state = State::Gathering;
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
        ready!(self.poll_send(cx));
        Pin::new(&mut self.conn).poll_shutdown(cx)
    }
}
