//! A connection, with what has been read from it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::buffer::{Buffer, CAPACITY};
use super::stream::Stream;

pub struct BufferedConn {
    pub stream: Stream,
    pub input: Buffer,
    /// The peer has closed its side.
    pub ended: bool,
}

impl BufferedConn {
    pub fn new(stream: Stream) -> Self {
        Self { stream, input: Buffer::default(), ended: false }
    }

    /// Reads at most `most` bytes more into `input`, which must not be full. 0 means the end.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, most: usize) -> Poll<io::Result<usize>> {
        // Most polls find nothing, and need no buffer.
        if let Stream::Plain(socket) = &self.stream {
            ready!(socket.poll_read_ready(cx))?;
        }
        let mut room = ReadBuf::new(self.input.room(most));
        let outcome = Pin::new(&mut self.stream).poll_read(cx, &mut room);
        let count = room.filled().len();
        self.input.filled(count);
        match ready!(outcome) {
            // Many servers end TLS without saying so. Framing shows whether anything was lost.
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Poll::Ready(Err(error)),
            _ => {
                self.ended |= count == 0;
                Poll::Ready(Ok(count))
            }
        }
    }

    /// Watches a client whose request is complete. Says whether its connection is broken.
    pub fn is_broken(&mut self, cx: &mut Context<'_>) -> bool {
        self.input.is_empty() && !self.ended && matches!(self.poll_fill(cx, CAPACITY), Poll::Ready(Err(_)))
    }

    /// Whether the runtime has seen the peer's close. This reads nothing.
    pub fn has_peer_closed(&self, cx: &mut Context<'_>) -> bool {
        let Some(socket) = self.stream.tcp() else { return false };
        let readiness = std::pin::pin!(socket.ready(tokio::io::Interest::READABLE)).poll(cx);
        matches!(readiness, Poll::Ready(Ok(ready)) if ready.is_read_closed())
    }

    /// Writes some of `first` and `second`, in one call.
    pub fn poll_send(&mut self, cx: &mut Context<'_>, first: &[u8], second: &[u8]) -> Poll<io::Result<usize>> {
        let stream = Pin::new(&mut self.stream);
        let written = match (first, second) {
            (only, []) | ([], only) => ready!(stream.poll_write(cx, only)),
            _ => ready!(stream.poll_write_vectored(cx, &[IoSlice::new(first), IoSlice::new(second)])),
        };
        Poll::Ready(written.and_then(|count| if count == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(count) }))
    }
}

/// What is in `input` comes first.
impl AsyncRead for BufferedConn {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.input.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, to);
        }
        let count = to.remaining().min(self.input.bytes().len());
        to.put_slice(&self.input.bytes()[..count]);
        self.input.consume(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for BufferedConn {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
