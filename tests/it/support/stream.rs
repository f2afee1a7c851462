//! One request and its response, at the client or at the backend, in any version of HTTP.

use std::future::poll_fn;
use std::io;

use super::receiver::Receiver;
use super::sender::Sender;
use super::{Message, Wire, in_time};

/// Dropping it closes an HTTP/1 connection, and resets an unfinished HTTP/2 stream.
///
/// Its own methods fail the test on any error. Those of its halves return the error, and can run side by side.
pub struct Stream {
    pub sender: Sender,
    pub receiver: Receiver,
}

/// An HTTP/1 connection between two streams.
pub(super) struct Connection {
    pub reader: Wire,
    pub writer: Wire,
}

impl From<Wire> for Connection {
    fn from(wire: Wire) -> Self {
        let (reader, writer) = wire.split();
        Self { reader, writer }
    }
}

impl Stream {
    /// The next head, interim or final.
    pub async fn head(&mut self) -> Message {
        self.receiver.head().await.expect("a head arrives")
    }

    pub async fn take(&mut self, length: usize) -> Vec<u8> {
        self.receiver.take(length).await.expect("the body goes on")
    }

    /// The peer's message, without the bytes that were taken.
    pub async fn finish(&mut self) -> Message {
        self.receiver.finish().await.expect("the message arrives whole")
    }

    /// Whether the peer's message breaks off before its end.
    pub async fn is_cut(&mut self) -> bool {
        self.receiver.finish().await.is_err()
    }

    /// Sends a response's head. A final one without a `Content-Length` begins a streamed body.
    pub async fn respond(&mut self, status: u16, headers: &[&str]) {
        self.sender.head(status, headers, false).await.expect("the peer takes the head");
    }

    /// Sends a whole response with its length.
    pub async fn reply(&mut self, status: u16, headers: &[&str], body: &[u8]) {
        let length = format!("Content-Length: {}", body.len());
        self.respond(status, &[headers, &[&length]].concat()).await;
        self.send(body).await;
        self.end(&[]).await;
    }

    pub async fn send(&mut self, piece: impl AsRef<[u8]>) {
        self.sender.write(piece.as_ref()).await.expect("the peer takes the body");
    }

    pub async fn end(&mut self, trailers: &[&str]) {
        self.sender.end(trailers).await.expect("the peer takes the end of the body");
    }

    /// Waits until the peer has reset the stream, or closed the connection with no further byte.
    pub async fn wait_until_abandoned(&mut self) {
        match &mut self.sender {
            Sender::Http1 { .. } => assert_eq!(self.receiver.wire().rest().await, b""),
            Sender::Http2Head(respond) => _ = in_time("a reset", poll_fn(|cx| respond.poll_reset(cx))).await,
            Sender::Http2Body(body) => _ = in_time("a reset", poll_fn(|cx| body.poll_reset(cx))).await,
        }
    }

    /// Sends the rest of a body while it reads the peer's message, which may come early.
    pub async fn send_and_finish(&mut self, body: &[u8]) -> io::Result<Message> {
        let send = async {
            for piece in body.chunks(30_000) {
                self.sender.write(piece).await?;
            }
            self.sender.end(&[]).await
        };
        tokio::join!(send, self.receiver.finish()).1
    }

    /// The HTTP/1 connection, if it can carry another request.
    pub(super) fn into_connection(self) -> Option<Connection> {
        let Sender::Http1 { wire: writer, .. } = self.sender else { return None };
        Some(Connection { reader: self.receiver.into_wire()?, writer })
    }
}
