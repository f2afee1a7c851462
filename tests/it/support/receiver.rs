//! The half of a [`Stream`](super::Stream) that reads a message.
//!
//! An error means that the peer broke the message off. A peer that stays silent fails the test.

use std::future::poll_fn;
use std::io::{self, ErrorKind};

use h2::client::ResponseFuture;

use super::http2::fields;
use super::{Message, Wire, in_time};

pub struct Receiver {
    source: Source,
    /// The final head, and whatever has arrived of the body and has not been taken.
    message: Message,
    /// A response to HEAD has no body, whatever it announces.
    answers_head: bool,
}

enum Source {
    Http1(Wire, Awaiting),
    Http2Head(ResponseFuture),
    Http2Body(h2::RecvStream),
}

enum Awaiting {
    Head,
    Bytes(usize),
    Chunks,
    Close,
}

impl Awaiting {
    fn announced_by(head: &Message) -> Option<Self> {
        if head.header("transfer-encoding").is_some() {
            return Some(Self::Chunks);
        }
        head.header("content-length").map(|length| Self::Bytes(length.parse().expect("the length is a number")))
    }
}

impl Receiver {
    pub(super) fn http1_response(wire: Wire, answers_head: bool) -> Self {
        Self { source: Source::Http1(wire, Awaiting::Head), message: Message::default(), answers_head }
    }

    pub(super) fn http2_response(response: ResponseFuture) -> Self {
        Self { source: Source::Http2Head(response), message: Message::default(), answers_head: false }
    }

    pub(super) fn http1_request(wire: Wire, head: Message) -> Self {
        let awaiting = Awaiting::announced_by(&head).unwrap_or(Awaiting::Bytes(0));
        Self { source: Source::Http1(wire, awaiting), message: head, answers_head: false }
    }

    pub(super) fn http2_request(body: h2::RecvStream, head: Message) -> Self {
        Self { source: Source::Http2Body(body), message: head, answers_head: false }
    }

    pub(super) fn into_wire(self) -> Option<Wire> {
        match self.source {
            Source::Http1(wire, Awaiting::Bytes(0)) => Some(wire),
            _ => None,
        }
    }

    /// The next head, interim or final. Once the final one has come, it is given again.
    pub async fn head(&mut self) -> io::Result<Message> {
        match &mut self.source {
            Source::Http1(wire, awaiting @ Awaiting::Head) => {
                let head = not_silent(wire.head().await)?;
                if head.status() < 200 {
                    return Ok(head);
                }
                *awaiting = if self.answers_head || matches!(head.status(), 204 | 304) {
                    Awaiting::Bytes(0)
                } else {
                    Awaiting::announced_by(&head).unwrap_or(Awaiting::Close)
                };
                self.message = head;
            }
            Source::Http2Head(response) => {
                if let Some(interim) = in_time("a head", poll_fn(|cx| response.poll_informational(cx))).await {
                    return Ok(response_head(&interim.map_err(io::Error::other)?));
                }
                let response = in_time("the final head", response).await.map_err(io::Error::other)?;
                self.message = response_head(&response);
                self.source = Source::Http2Body(response.into_body());
            }
            _ => {}
        }
        Ok(Message { line: self.message.line.clone(), headers: self.message.headers.clone(), ..Message::default() })
    }

    /// The next `length` bytes of the body.
    pub async fn take(&mut self, length: usize) -> io::Result<Vec<u8>> {
        while self.message.body.len() < length {
            if !self.advance().await? {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        let later = self.message.body.split_off(length);
        Ok(std::mem::replace(&mut self.message.body, later))
    }

    /// The final head, the rest of the body and the trailers.
    pub async fn finish(&mut self) -> io::Result<Message> {
        while self.advance().await? {}
        Ok(self.message.clone())
    }

    /// The next DATA frame of an HTTP/2 body, even an empty one.
    pub async fn next_frame(&mut self) -> Option<Vec<u8>> {
        let Source::Http2Body(body) = &mut self.source else { panic!("only an HTTP/2 body has frames") };
        in_time("a frame", body.data()).await.map(|data| data.expect("the stream is not reset").to_vec())
    }

    /// Reads one more head or piece. Says whether the message goes on.
    async fn advance(&mut self) -> io::Result<bool> {
        let piece = match &mut self.source {
            Source::Http1(_, Awaiting::Head) | Source::Http2Head(_) => {
                self.head().await?;
                return Ok(true);
            }
            Source::Http1(_, Awaiting::Bytes(0)) => return Ok(false),
            Source::Http1(wire, Awaiting::Bytes(left)) => {
                let piece = not_silent(wire.up_to(*left).await)?;
                *left -= piece.len();
                piece
            }
            Source::Http1(wire, awaiting @ Awaiting::Chunks) => {
                let Some(chunk) = not_silent(wire.chunk().await)? else {
                    self.message.trailers = not_silent(wire.fields().await)?;
                    *awaiting = Awaiting::Bytes(0);
                    return Ok(false);
                };
                chunk
            }
            Source::Http1(wire, Awaiting::Close) => match not_silent(wire.up_to(usize::MAX).await) {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(false),
                piece => piece?,
            },
            Source::Http2Body(body) => {
                let Some(data) = in_time("a piece of the body", body.data()).await else {
                    let trailers = in_time("trailers", body.trailers()).await.map_err(io::Error::other)?;
                    self.message.trailers.extend(fields(&trailers.unwrap_or_default()));
                    return Ok(false);
                };
                let data = data.map_err(io::Error::other)?;
                body.flow_control().release_capacity(data.len()).map_err(io::Error::other)?;
                data.to_vec()
            }
        };
        self.message.body.extend_from_slice(&piece);
        Ok(true)
    }

    /// The connection of an HTTP/1 stream, for what follows the message.
    pub fn wire(&mut self) -> &mut Wire {
        match &mut self.source {
            Source::Http1(wire, _) => wire,
            _ => panic!("an HTTP/2 stream has no wire"),
        }
    }
}

fn response_head<T>(response: &http::Response<T>) -> Message {
    let line = format!("HTTP/2 {}", response.status().as_u16());
    Message { line, headers: fields(response.headers()), ..Message::default() }
}

fn not_silent<T>(result: io::Result<T>) -> io::Result<T> {
    assert!(!result.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut), "the peer stayed silent");
    result
}
