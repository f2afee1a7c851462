//! Lends an HTTP/1 connection to Pingora for one request.
//!
//! Pingora sees the rewritten head and this request's body, and never a byte of the next request. Its
//! small writes are held back until it has nothing more to do, so a head and a body leave in one packet
//! and yet nothing waits.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::http::framing::Framing;
use crate::net::BufferedConn;
use crate::net::buffer::CAPACITY;

const HELD_BACK: usize = 16 << 10;

pub struct RequestScopedIo(pub Arc<Mutex<Wire>>);

pub struct Wire {
    pub client: BufferedConn,
    head: Bytes,
    pub body: Framing,
    held: Vec<u8>,
    /// The last write had to wait for the client.
    pub blocked: bool,
    pub malformed: bool,
    pub moves: u64,
}

impl Wire {
    pub fn new(client: BufferedConn, head: Vec<u8>, body: Framing) -> Self {
        Self { client, head: head.into(), body, held: Vec::new(), blocked: false, malformed: false, moves: 0 }
    }

    /// Sends what was held back.
    pub fn poll_release(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            ready!(self.poll_send(cx, &[]))?;
        }
        Pin::new(&mut self.client).poll_flush(cx)
    }

    /// Returns how much of `bytes` went, behind what was held.
    fn poll_send(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let outcome = self.client.poll_send(cx, &self.held, bytes);
        self.blocked = outcome.is_pending();
        let written = ready!(outcome)?;
        let of_held = written.min(self.held.len());
        self.held.drain(..of_held);
        self.moves += 1;
        Poll::Ready(Ok(written - of_held))
    }
}

impl AsyncRead for RequestScopedIo {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let wire = &mut *self.0.lock();
        if wire.head.has_remaining() {
            to.put_slice(&wire.head.split_to(to.remaining().min(wire.head.len())));
            return Poll::Ready(Ok(()));
        }
        // The lender watches for the client's close.
        if wire.body.is_done() {
            return Poll::Pending;
        }
        if wire.client.input.is_empty() {
            ready!(wire.client.poll_fill(cx, CAPACITY))?;
        }
        let bytes = wire.client.input.bytes();
        let Some((count, _)) = wire.body.advance(&bytes[..bytes.len().min(to.remaining())]) else {
            wire.malformed = true;
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        };
        to.put_slice(&bytes[..count]);
        wire.client.input.consume(count);
        wire.moves += 1;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for RequestScopedIo {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let wire = &mut *self.0.lock();
        while wire.held.len() + bytes.len() > HELD_BACK {
            if let written @ 1.. = ready!(wire.poll_send(cx, bytes))? {
                return Poll::Ready(Ok(written));
            }
        }
        wire.held.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
