//! The bodies on an HTTP/2 stream, which are read and written alike for clients and backends.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, RecvStream, SendStream};
use http::HeaderMap;
use httparse::Header;

use crate::http::Body;
use crate::proxy::codec::traits::{BodyError, Flow, Sink, Source};

#[derive(Default)]
pub struct Http2Io {
    /// `None` where no body is to be read.
    pub(super) incoming: Option<RecvStream>,
    /// `None` until the head has been sent.
    pub(super) outgoing: Option<SendStream<Bytes>>,
    /// Data that waits for the peer's window, and behind it what was written since.
    unsent: Bytes,
    gathered: Vec<u8>,
    pub(super) has_sent_data: bool,
    pub(super) end: End,
    /// Why the peer has reset the stream, once a read has shown that.
    pub(super) reset: Option<Reason>,
}

/// The end of the body that is being written.
#[derive(Default)]
pub(super) enum End {
    #[default]
    NotYet,
    /// It follows the data, with these trailers.
    Due(Option<HeaderMap>),
    Sent,
}

impl Source for Http2Io {
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        mut take: impl FnMut(&mut Context<'_>, &[u8]),
    ) -> Poll<Result<Flow, BodyError>> {
        let Some(incoming) = &mut self.incoming else { return Poll::Ready(Ok(Flow::End { trailers: None })) };
        let mut failed = |error: h2::Error| {
            self.reset = reset_reason(&error);
            BodyError::Read
        };
        let Some(data) = ready!(incoming.poll_data(cx)) else {
            let trailers = ready!(incoming.poll_trailers(cx)).map_err(&mut failed)?;
            return Poll::Ready(Ok(Flow::End { trailers }));
        };
        let data = data.map_err(failed)?;
        take(cx, &data);
        // Nothing is read while the sink is behind, so the window is what holds the peer back.
        _ = incoming.flow_control().release_capacity(data.len());
        Poll::Ready(Ok(if incoming.is_end_stream() { Flow::End { trailers: None } } else { Flow::More }))
    }
}

impl Sink for Http2Io {
    fn write(&mut self, _: &mut Context<'_>, data: &[u8]) -> Result<(), BodyError> {
        self.gathered.extend_from_slice(data);
        Ok(())
    }

    fn finish(&mut self, _: &mut Context<'_>, trailers: Option<HeaderMap>) -> Result<(), BodyError> {
        if matches!(self.end, End::NotYet) {
            self.end = End::Due(trailers.filter(|trailers| !trailers.is_empty()));
        }
        Ok(())
    }

    fn backlog(&self) -> usize {
        self.unsent.len() + self.gathered.len()
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        let Some(outgoing) = &mut self.outgoing else { return Poll::Ready(Ok(())) };
        while !self.unsent.is_empty() || !self.gathered.is_empty() {
            if self.unsent.is_empty() {
                self.unsent = std::mem::take(&mut self.gathered).into();
            }
            let room = ready!(poll_room(cx, outgoing, self.unsent.len()))?;
            let piece = self.unsent.split_to(room.min(self.unsent.len()));
            let is_last = self.unsent.is_empty() && self.gathered.is_empty() && matches!(self.end, End::Due(None));
            outgoing.send_data(piece, is_last).or(Err(BodyError::Write))?;
            self.has_sent_data = true;
            if is_last {
                self.end = End::Sent;
            }
        }
        if let End::Due(trailers) = &mut self.end {
            let sent = match trailers.take() {
                Some(trailers) => outgoing.send_trailers(trailers),
                None => outgoing.send_data(Bytes::new(), true),
            };
            sent.or(Err(BodyError::Write))?;
            self.end = End::Sent;
        }
        Poll::Ready(Ok(()))
    }
}

/// `None` unless the peer has reset this one stream.
pub(super) fn reset_reason(error: &h2::Error) -> Option<Reason> {
    if error.is_remote() && error.is_reset() { error.reason() } else { None }
}

/// How many bytes the stream may send, once that is more than none.
fn poll_room(cx: &mut Context<'_>, stream: &mut SendStream<Bytes>, wanted: usize) -> Poll<Result<usize, BodyError>> {
    stream.reserve_capacity(wanted);
    let mut room = stream.capacity();
    while room == 0 {
        room = ready!(stream.poll_capacity(cx)).and_then(Result::ok).ok_or(BodyError::Write)?;
    }
    Poll::Ready(Ok(room))
}

/// The fields of a head, in the form that the filters read.
pub(super) fn fields(headers: &HeaderMap) -> Vec<Header<'_>> {
    let mut fields = Vec::with_capacity(headers.len());
    fields.extend(headers.iter().map(|(name, value)| Header { name: name.as_str(), value: value.as_bytes() }));
    fields
}

/// What a head announces. `length` is its `Content-Length`, and `ended` says that the stream has ended with it.
pub(super) fn announced_body(headers: &[Header<'_>], length: Option<u64>, ended: bool) -> Body {
    match length {
        // HTTP/1.1 can carry trailers only in place of a length.
        Some(_) if !ended && headers.iter().any(|header| header.name == "trailer") => Body::Streamed,
        Some(length) => Body::Length(length),
        None if ended => Body::None,
        None => Body::Streamed,
    }
}
