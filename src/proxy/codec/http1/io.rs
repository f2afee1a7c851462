//! The bodies on an HTTP/1 connection, which are read and written alike for clients and backends.

use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::HeaderMap;
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;

use crate::http::{Body, Framing, parse, put_field};
use crate::net::buffer::CAPACITY;
use crate::net::{BufferedConn, Stream};
use crate::proxy::codec::traits::{BodyError, Flow, Sink, Source};

/// Up to here, copying data behind a head is cheaper than a vectored write.
const SMALL: usize = 4 << 10;

pub struct Http1Io {
    pub conn: BufferedConn,
    pub(super) incoming: Framing,
    /// The trailer section, as far as it has been read.
    trailers: Vec<u8>,
    pub(super) outgoing: Outgoing,
    /// What waits to be written: heads, and data with its framing.
    pub(super) output: Vec<u8>,
    pub(super) written: Written,
}

/// How the body that is being written ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outgoing {
    /// After this many more bytes.
    Length(u64),
    Chunked,
    /// When the connection is closed, which is not this type's to do.
    UntilClose,
    /// When the sending side is shut down, which passes on the other peer's close.
    Tunnel,
    ShuttingDown,
    Ended,
}

/// How far writing has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Written {
    Bytes(u64),
    /// The peer has reset the connection after some bytes.
    UntilReset,
}

impl Written {
    fn add(&mut self, count: u64) {
        if let Self::Bytes(total) = self {
            *total += count;
        }
    }
}

impl Outgoing {
    pub fn of(body: Body) -> Self {
        match body {
            Body::None => Self::Length(0),
            Body::Length(length) => Self::Length(length),
            Body::Streamed => Self::Chunked,
        }
    }
}

impl Http1Io {
    pub(super) fn new(conn: BufferedConn, incoming: Framing) -> Self {
        let outgoing = Outgoing::Length(0);
        Self { conn, incoming, trailers: Vec::new(), outgoing, output: Vec::new(), written: Written::Bytes(0) }
    }

    #[cfg(fuzzing)]
    pub fn queued(&self) -> &[u8] {
        &self.output
    }

    /// After a 101, bytes pass as they are in both directions.
    pub(super) fn become_tunnel(&mut self) {
        self.incoming = Framing::UntilClose;
        self.outgoing = Outgoing::Tunnel;
    }

    /// Writes some of `output` and then of `data`. Says how much of `data` went.
    fn poll_send(&mut self, cx: &mut Context<'_>, data: &[u8]) -> Poll<Result<usize, BodyError>> {
        let count = ready!(self.conn.poll_send(cx, &self.output, data)).map_err(|error| self.write_failed(&error))?;
        self.written.add(count as u64);
        if count < self.output.len() {
            self.output.drain(..count);
            return Poll::Ready(Ok(0));
        }
        // The memory goes too, since the next bytes may be an hour away.
        Poll::Ready(Ok(count - std::mem::take(&mut self.output).len()))
    }

    fn write_failed(&mut self, error: &io::Error) -> BodyError {
        if self.written != Written::Bytes(0) && error.kind() == io::ErrorKind::ConnectionReset {
            self.written = Written::UntilReset;
        }
        BodyError::Write
    }
}

impl Source for Http1Io {
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        mut take: impl FnMut(&mut Context<'_>, &[u8]),
    ) -> Poll<Result<Flow, BodyError>> {
        if !self.incoming.is_done() {
            if self.conn.input.is_empty() && ready!(self.conn.poll_fill(cx, CAPACITY)).or(Err(BodyError::Read))? == 0 {
                // Once a write has met a reset, a read sees only what looks like an orderly close.
                if self.incoming != Framing::UntilClose || self.written == Written::UntilReset {
                    return Poll::Ready(Err(BodyError::Read));
                }
                self.incoming = Framing::DONE;
            }
            let count = self.incoming.decode(self.conn.input.bytes(), &mut self.trailers, |data| take(cx, data));
            self.conn.input.consume(count.ok_or(BodyError::Malformed)?);
        }
        if !self.incoming.is_done() {
            return Poll::Ready(Ok(Flow::More));
        }
        if self.trailers.is_empty() {
            return Poll::Ready(Ok(Flow::End { trailers: None }));
        }
        let trailers = parse::trailers(&std::mem::take(&mut self.trailers)).ok_or(BodyError::Malformed)?;
        Poll::Ready(Ok(Flow::End { trailers: Some(trailers) }))
    }

    fn raw_body(&mut self) -> Option<(&mut Stream, &mut u64)> {
        let is_raw = self.conn.input.is_empty() && !matches!(self.conn.stream, Stream::Tls(_));
        match &mut self.incoming {
            Framing::Length(left) if is_raw => Some((&mut self.conn.stream, left)),
            _ => None,
        }
    }
}

impl Sink for Http1Io {
    fn write(&mut self, cx: &mut Context<'_>, mut data: &[u8]) -> Result<(), BodyError> {
        match &mut self.outgoing {
            _ if data.is_empty() => return Ok(()),
            Outgoing::Chunked => {
                _ = write!(self.output, "{:x}\r\n", data.len());
                self.output.reserve(data.len() + "\r\n0\r\n\r\n".len());
                self.output.extend_from_slice(data);
                self.output.extend_from_slice(b"\r\n");
                return Ok(());
            }
            // Surplus bytes would be read as the next message.
            Outgoing::Length(left) => *left = left.checked_sub(data.len() as u64).ok_or(BodyError::Malformed)?,
            Outgoing::UntilClose | Outgoing::Tunnel => {}
            Outgoing::ShuttingDown | Outgoing::Ended => return Err(BodyError::Malformed),
        }
        if (data.len() > SMALL || self.output.is_empty())
            && let Poll::Ready(count) = self.poll_send(cx, data)?
        {
            data = &data[count..];
        }
        self.output.extend_from_slice(data);
        Ok(())
    }

    fn finish(&mut self, _: &mut Context<'_>, trailers: Option<HeaderMap>) -> Result<(), BodyError> {
        self.outgoing = match self.outgoing {
            Outgoing::Length(1..) => return Err(BodyError::Malformed),
            Outgoing::Chunked => {
                self.output.extend_from_slice(b"0\r\n");
                for (name, value) in trailers.iter().flatten() {
                    put_field(&mut self.output, name.as_str(), value.as_bytes());
                }
                self.output.extend_from_slice(b"\r\n");
                Outgoing::Ended
            }
            Outgoing::Tunnel | Outgoing::ShuttingDown => Outgoing::ShuttingDown,
            Outgoing::Length(0) | Outgoing::UntilClose | Outgoing::Ended => Outgoing::Ended,
        };
        Ok(())
    }

    fn backlog(&self) -> usize {
        self.output.len()
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        while !self.output.is_empty() {
            ready!(self.poll_send(cx, &[]))?;
        }
        ready!(Pin::new(&mut self.conn).poll_flush(cx)).map_err(|error| self.write_failed(&error))?;
        if self.outgoing == Outgoing::ShuttingDown {
            _ = ready!(Pin::new(&mut self.conn).poll_shutdown(cx));
            self.outgoing = Outgoing::Ended;
        }
        Poll::Ready(Ok(()))
    }

    fn raw_socket(&self, _: u64) -> Option<&TcpStream> {
        match (&self.conn.stream, self.outgoing) {
            (Stream::Plain(socket), Outgoing::Length(_)) => Some(socket),
            _ => None,
        }
    }

    fn bypassed(&mut self, count: u64) {
        self.written.add(count);
        if let Outgoing::Length(left) = &mut self.outgoing {
            *left = left.saturating_sub(count);
        }
    }
}
