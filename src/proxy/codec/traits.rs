//! What the forwarder asks of a codec.

use std::task::{Context, Poll};

use http::HeaderMap;
use tokio::net::TcpStream;

use crate::http::{Body, Cause, Response};
use crate::net::Stream;

/// Where a body comes from.
pub trait Source {
    /// Waits for more of the body, and gives `take` what is at hand. Once the body has ended, it says so again.
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        take: impl FnMut(&mut Context<'_>, &[u8]),
    ) -> Poll<Result<Flow, BodyError>>;

    /// The connection and the count of bytes still to come, if they can be taken straight from a plain socket.
    fn raw_body(&mut self) -> Option<(&mut Stream, &mut u64)> {
        None
    }
}

pub enum Flow {
    More,
    End { trailers: Option<HeaderMap> },
}

/// Where a body goes. A body filter is a sink in front of another.
pub trait Sink {
    /// Takes all of `data`, and keeps what it cannot send now. The caller holds back by [`Self::backlog`].
    fn write(&mut self, cx: &mut Context<'_>, data: &[u8]) -> Result<(), BodyError>;

    /// Ends the body. Trailers are dropped where the protocol cannot carry them.
    fn finish(&mut self, cx: &mut Context<'_>, trailers: Option<HeaderMap>) -> Result<(), BodyError>;

    /// The bytes that it has taken and not yet sent.
    fn backlog(&self) -> usize;

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>>;

    /// The plain socket, if the next `length` bytes may be written straight to it.
    fn raw_socket(&self, _length: u64) -> Option<&TcpStream> {
        None
    }

    /// Counts bytes that go to [`Self::raw_socket`].
    fn bypassed(&mut self, _count: u64) {}
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BodyError {
    /// The source broke off or ended early.
    Read,
    /// The source's framing is wrong.
    Malformed,
    /// The sink takes no more.
    Write,
    /// A body filter has stopped it.
    Refused(Cause),
}

impl BodyError {
    /// The cause, if this went wrong while a request's body was read.
    pub fn in_request(self) -> Cause {
        match self {
            Self::Read | Self::Write => Cause::ClientClosed,
            Self::Malformed => Cause::MALFORMED_BODY,
            Self::Refused(cause) => cause,
        }
    }
}

/// Where a response comes from.
pub trait ResponseSource: Source {
    /// Waits for more of the next head, interim or final, and shows it to `take` if it is then complete.
    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        take: impl FnOnce(&Response<'_>) -> Result<(), Cause>,
    ) -> Poll<Result<(), Cause>>;
}

/// The client's side of one request, after its head has been read.
pub trait Client {
    /// The source of the request's body, and the sink of the response's.
    type Io: Source + Sink;
    type Head: HeadWriter;

    fn io(&mut self) -> &mut Self::Io;

    fn start_head(&mut self, status: u16, reason: &str) -> Self::Head;

    /// Adds the framing for `body`, and queues the head in [`Self::io`].
    fn send_head(&mut self, head: Self::Head, body: Body) -> Result<(), Cause>;

    /// The task is woken when this changes.
    fn presence(&mut self, cx: &mut Context<'_>) -> Presence;

    /// Whether the client has closed its side of the connection, even behind a body that is still unread.
    fn has_stopped_sending(&mut self, cx: &mut Context<'_>) -> bool {
        self.presence(cx) != Presence::Present
    }

    /// Nobody will read the request's body.
    fn discard_request_body(&mut self) {}

    /// Asks that no further request follows on this connection, where a response can ask that.
    fn close_after_response(&mut self) {}

    /// Ends the exchange in a way that the client cannot take for a whole response.
    fn break_off(&mut self);
}

pub trait HeadWriter {
    fn add(&mut self, name: &str, value: &[u8]);

    /// Adds an `Upgrade` field, if the protocol has one.
    fn add_upgrade(&mut self, _protocols: &[u8]) {}
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Present,
    /// It has closed its sending side. It may have gone, or may still read.
    HalfClosed,
    Gone,
}
