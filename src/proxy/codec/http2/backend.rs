//! One stream to an HTTP/2 backend.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use h2::Reason;
use h2::client::ResponseFuture;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue, Uri, header};

use super::io::{End, Http2Io, announced_body, fields, reset_reason};
use crate::config::Protocol;
use crate::http::{Body, Cause, Fault, RequestHead, Response, path};
use crate::proxy::codec::traits::{BodyError, Sink};
use crate::upstream::Failure;
use crate::upstream::http2_pool::Slot;

pub struct Http2Backend {
    pub io: Http2Io,
    slot: Slot,
    protocol: Protocol,
    method: http::Method,
    state: State,
}

enum State {
    /// The request has not been sent, or the backend has said that it did not read it.
    Unread,
    Sent(ResponseFuture),
}

impl Http2Backend {
    pub fn new(slot: Slot, protocol: Protocol) -> Self {
        Self { io: Http2Io::default(), slot, protocol, method: http::Method::GET, state: State::Unread }
    }

    pub fn send_head(&mut self, head: &RequestHead) -> Result<(), Cause> {
        let scheme = if self.protocol.is_tls() { Scheme::HTTPS } else { Scheme::HTTP };
        let request = translate(head, scheme).ok_or(Cause::Malformed("the request cannot be sent as HTTP/2"))?;
        let ends = head.body.is_empty();
        let (response, outgoing) = self.slot.sender.send_request(request, ends).or(Err(Cause::Terminated))?;
        self.method = head.method.clone();
        self.state = State::Sent(response);
        self.io.outgoing = Some(outgoing);
        if ends {
            self.io.end = End::Sent;
        }
        Ok(())
    }

    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        take: impl FnOnce(&Response<'_>) -> Result<(), Cause>,
    ) -> Poll<Result<(), Cause>> {
        let State::Sent(response) = &mut self.state else { return Poll::Ready(Err(Cause::Terminated)) };
        let head = match ready!(response.poll_informational(cx)) {
            Some(interim) => interim.map(|head| (head.into_parts().0, None)),
            None => ready!(Pin::new(response).poll(cx)).map(|head| head.map(Some).into_parts()),
        };
        let (head, incoming) = head.map_err(|error| self.failed(&error))?;
        let status = head.status.as_u16();
        let headers = fields(&head.headers);
        let ended = incoming.as_ref().is_none_or(h2::RecvStream::is_end_stream);
        let has_body = Response::has_body(status, &self.method);
        let body = match announced_body(&headers, Response::declared_length(&headers)?, ended) {
            _ if matches!(status, ..200 | 204) => Body::None,
            // Trailers may still follow.
            Body::Length(0) if has_body && !ended => Body::Streamed,
            // The head of a HEAD always ends its stream, which says nothing of the body that it describes.
            Body::None if !has_body => Body::Streamed,
            body => body,
        };
        if has_body && !ended {
            self.io.incoming = incoming;
        }
        let reason = head.status.canonical_reason().unwrap_or_default();
        Poll::Ready(take(&Response { status, reason, headers: &headers, body }))
    }

    pub fn is_unread(&self) -> bool {
        matches!(self.state, State::Unread)
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        let flushed = self.io.poll_flush(cx);
        // Every stream waits a moment before its first data, until the connection has opened it.
        self.slot.set_blocked(flushed.is_pending() && self.io.has_sent_data);
        flushed
    }

    /// Adds what HTTP/2 knows about a failure, and spares the connection's other streams its consequences.
    pub fn note_failure(&self, failure: &mut Failure) {
        match self.io.reset {
            // This is how a gRPC server ends a call whose client's deadline has passed.
            Some(Reason::CANCEL) => failure.fault = Fault::Client,
            Some(Reason::REFUSED_STREAM) | None => {}
            Some(_) => failure.stale_connection = false,
        }
        if failure.cause == Cause::ResponseTimeout {
            // The silence may be the whole connection's, which TCP would take minutes to notice.
            self.slot.retire_connection();
        } else if failure.cause.fault() == Fault::Client {
            self.slot.count_cancellation();
        }
    }

    fn failed(&mut self, error: &h2::Error) -> Cause {
        self.io.reset = reset_reason(error);
        // A backend's GOAWAY fails only the streams beyond the last one that it has read.
        if (error.is_remote() && error.is_go_away()) || self.io.reset == Some(Reason::REFUSED_STREAM) {
            self.state = State::Unread;
        }
        if error.is_library() { Cause::BadResponse } else { Cause::Terminated }
    }
}

fn translate(head: &RequestHead, scheme: Scheme) -> Option<http::Request<()>> {
    let mut uri = http::uri::Parts::default();
    uri.scheme = Some(scheme);
    uri.path_and_query = Some(target(head.target())?);
    let mut headers = HeaderMap::with_capacity(24);
    for (name, value) in head.fields() {
        let name = HeaderName::from_bytes(name).ok()?;
        if name == header::HOST {
            uri.authority = Some(Authority::try_from(value).ok()?);
        } else if name != header::TRANSFER_ENCODING {
            headers.try_append(name, HeaderValue::from_bytes(value).ok()?).ok()?;
        }
    }
    let mut request = http::Request::new(());
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = Uri::from_parts(uri).ok()?;
    *request.headers_mut() = headers;
    Some(request)
}

/// HTTP/1 clients send some bytes bare, such as `"` and `<` in a query, which the http crate takes only escaped.
fn target(sent: &[u8]) -> Option<PathAndQuery> {
    if let Ok(target) = PathAndQuery::try_from(sent) {
        return Some(target);
    }
    let mut escaped = String::new();
    for &byte in sent {
        if byte.is_ascii_graphic() && !b"\"<>`".contains(&byte) {
            escaped.push(byte.into());
        } else {
            path::escape(byte, &mut escaped);
        }
    }
    escaped.try_into().ok()
}
