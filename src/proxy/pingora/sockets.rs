//! What Pingora takes for its connections to the client and to the backend.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use bytes::{Buf, Bytes, BytesMut};
use pingora_core::connectors::L4Connect;
use pingora_core::protocols::l4::socket::SocketAddr;
use pingora_core::protocols::l4::stream::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::call::{Call, SharedCall};
use crate::http::fields::is_hop_by_hop;
use crate::http::{Cause, RequestHead, Response, put_field, put_status_line};
use crate::net::PingoraIo;
use crate::proxy::codec::{BodyError, Flow, ResponseSource, Sink, Source};

/// Shows Pingora one request's head. The response is taken from the hooks, so what is written here is dropped.
pub struct RequestScopedIo(pub Bytes);

impl AsyncRead for RequestScopedIo {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // The driver watches for the client's close.
        if self.0.is_empty() {
            return Poll::Pending;
        }
        copy(&mut self.0, to);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for RequestScopedIo {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Gives Pingora the connection that the call's attempt has.
pub struct Lender(pub SharedCall);

impl std::fmt::Debug for Lender {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Lender")
    }
}

#[async_trait]
impl L4Connect for Lender {
    async fn connect(&self, _: &SocketAddr) -> pingora_core::Result<Stream> {
        let io = BackendIo { call: self.0.clone(), request: Vec::new(), response: BytesMut::new(), ended: false };
        Ok(PingoraIo(io).into_socket())
    }
}

/// Shows Pingora any backend as an HTTP/1.1 server that ends its response by closing.
struct BackendIo {
    call: SharedCall,
    /// The head that Pingora is writing.
    request: Vec<u8>,
    /// What it has yet to read.
    response: BytesMut,
    ended: bool,
}

impl BackendIo {
    /// Adds to `response`, or ends it.
    fn poll_backend(&mut self, cx: &mut Context<'_>, call: &mut Call) -> Poll<Result<(), Cause>> {
        let Call { attempt: Some((_, stream)), output, .. } = call else { return Poll::Ready(Err(Cause::Terminated)) };
        if output.announced.is_none() {
            // A write that has failed shows in the read.
            _ = stream.poll_flush(cx);
            return stream.poll_head(cx, |response| {
                if response.status == 101 {
                    return Err(Cause::BadResponse);
                }
                if !response.is_interim() {
                    output.announced = Some(response.body);
                }
                self.response.extend_from_slice(&head_text(response));
                Ok(())
            });
        }
        match ready!(stream.poll_body(cx, |_, data| self.response.extend_from_slice(data))) {
            Ok(Flow::More) => {}
            Ok(Flow::End { trailers }) => {
                output.trailers = trailers;
                self.ended = true;
            }
            Err(BodyError::Malformed) => return Poll::Ready(Err(Cause::BadResponse)),
            Err(_) => return Poll::Ready(Err(Cause::Incomplete)),
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for BackendIo {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let shared = self.call.clone();
        let call = &mut *shared.lock();
        while self.response.is_empty() && !self.ended {
            // The client is behind. The driver runs Pingora again when it has caught up.
            if !call.output.parts.is_empty() {
                return Poll::Pending;
            }
            ready!(self.poll_backend(cx, call)).map_err(|cause| failed(call, cause))?;
            call.progress += 1;
        }
        copy(&mut self.response, to);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for BackendIo {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.request.extend_from_slice(bytes);
        if self.request.ends_with(b"\r\n\r\n") {
            let mut text = std::mem::take(&mut self.request);
            let call = &mut *self.call.lock();
            text.truncate(text.len() - "\r\n".len());
            text.extend_from_slice(&call.other_fields);
            let head = RequestHead::from_text(text, call.exchange.method().clone(), call.request_body);
            if let Some((_, stream)) = &mut call.attempt {
                let sent = stream.send_head(&head).and_then(|()| stream.finish(cx, None).or(Err(Cause::Terminated)));
                sent.map_err(|cause| failed(call, cause))?;
            }
        }
        Poll::Ready(Ok(bytes.len()))
    }

    /// The head leaves with the first read.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

fn head_text(response: &Response<'_>) -> Vec<u8> {
    let mut text = Vec::with_capacity(1024);
    put_status_line(&mut text, response.status, response.reason);
    for header in response.headers {
        // The response filters read these two.
        let is_needed = header.name.eq_ignore_ascii_case("connection") || header.name.eq_ignore_ascii_case("upgrade");
        if is_needed || !is_hop_by_hop(header.name) {
            put_field(&mut text, header.name, header.value);
        }
    }
    // This keeps the socket out of Pingora's pool.
    text.extend_from_slice(b"Connection: close\r\n\r\n");
    text
}

fn failed(call: &mut Call, cause: Cause) -> io::Error {
    call.failure = Some(cause);
    io::Error::other(cause.text())
}

fn copy(from: &mut impl Buf, to: &mut ReadBuf<'_>) {
    let count = to.remaining().min(from.chunk().len());
    to.put_slice(&from.chunk()[..count]);
    from.advance(count);
}
