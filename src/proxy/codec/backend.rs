//! The backend's side of one attempt, in whichever protocol the backend speaks.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::HeaderMap;
use tokio::net::TcpStream;

use super::http1::Http1Backend;
use super::http2::Http2Backend;
use super::traits::{BodyError, Flow, ResponseSource, Sink, Source};
use crate::http::{Cause, Fault, RequestHead, Response};
use crate::net::Stream;
use crate::upstream::http1_pool::Reuse;
use crate::upstream::{Backend, Delivery, Failure, Pool, http1_pool, http2_pool};

pub struct BackendStream {
    codec: Codec,
    origin: Origin,
}

enum Codec {
    Http1(Http1Backend),
    Http2(Http2Backend),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    New,
    Reused,
    /// An upgrade goes out as HTTP/1.1 even where only HTTP/2 was promised. The backend is free to refuse it.
    Unpromised,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A request that can be sent again, whatever becomes of it.
    ReplayableRequest,
    Request,
    /// Only HTTP/1.1 can switch protocols.
    Upgrade,
}

macro_rules! with_codec {
    ($codec:expr, $name:ident => $work:expr) => {
        match $codec {
            Codec::Http1($name) => $work,
            Codec::Http2($name) => $work,
        }
    };
}

impl BackendStream {
    /// Takes a connection that is open, or opens one within `timeout`.
    pub async fn connect(
        pool: &Pool,
        backend: &Arc<Backend>,
        purpose: Purpose,
        timeout: Duration,
    ) -> Result<Self, Failure> {
        let protocol = pool.spec.protocol();
        let is_h2 = protocol.is_h2() && purpose != Purpose::Upgrade;
        let reused = if is_h2 {
            http2_pool::take(backend).map(|slot| Codec::Http2(Http2Backend::new(slot, protocol)))
        } else {
            let reuse = if purpose == Purpose::Request { Reuse::Trusted } else { Reuse::Any };
            http1_pool::take(backend, reuse).map(|stream| Codec::Http1(Http1Backend::new(stream)))
        };
        if let Some(codec) = reused {
            return Ok(Self { codec, origin: Origin::Reused });
        }
        // Boxed, so that the usual request does not carry the room that connecting needs.
        let opened = Box::pin(async {
            let open = async {
                if is_h2 {
                    let slot = http2_pool::open(&pool.dialer, backend).await?;
                    return Ok(Codec::Http2(Http2Backend::new(slot, protocol)));
                }
                let stream = pool.dialer.connect(backend, b"http/1.1").await.map_err(|failed| failed.cause)?;
                Ok(Codec::Http1(Http1Backend::new(stream)))
            };
            tokio::time::timeout(timeout, open).await.unwrap_or(Err(Cause::ConnectTimeout))
        });
        let codec = opened.await.map_err(|cause| Failure::new(cause, Delivery::NotConnected))?;
        Ok(Self { codec, origin: if protocol.is_h2() && !is_h2 { Origin::Unpromised } else { Origin::New } })
    }

    /// Queues the request's head.
    pub fn send_head(&mut self, head: &RequestHead) -> Result<(), Cause> {
        match &mut self.codec {
            Codec::Http1(it) => {
                it.send_head(head);
                Ok(())
            }
            Codec::Http2(it) => it.send_head(head),
        }
    }

    /// Makes sure that a stopping backend will not close this connection as idle with the request unread in it.
    /// HTTP/2 needs nothing: its GOAWAY says which requests were not read.
    pub async fn probe(&mut self) -> Result<(), Cause> {
        match &mut self.codec {
            Codec::Http1(it) if self.origin == Origin::Reused => it.probe().await,
            _ => Ok(()),
        }
    }

    /// Ends an attempt that has failed, and says what is known about that.
    pub fn fail(self, cause: Cause) -> Failure {
        let is_unread = cause == Cause::Terminated && with_codec!(&self.codec, it => it.is_unread());
        let mut failure = Failure::new(cause, if is_unread { Delivery::Unread } else { Delivery::Unknown });
        failure.stale_connection = self.origin == Origin::Reused && cause == Cause::Terminated;
        if self.origin == Origin::Unpromised && failure.fault == Fault::Backend {
            failure.fault = Fault::Proxy;
        }
        if let Codec::Http2(it) = &self.codec {
            it.note_failure(&mut failure);
        }
        failure
    }

    /// Ends an attempt whose response is complete. The connection is kept if it can serve another.
    pub fn release(self, backend: &Arc<Backend>) {
        if let Codec::Http1(it) = self.codec {
            it.release(backend);
        }
    }
}

impl ResponseSource for BackendStream {
    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        take: impl FnOnce(&Response<'_>) -> Result<(), Cause>,
    ) -> Poll<Result<(), Cause>> {
        with_codec!(&mut self.codec, it => it.poll_head(cx, take))
    }
}

impl Source for BackendStream {
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        take: impl FnMut(&mut Context<'_>, &[u8]),
    ) -> Poll<Result<Flow, BodyError>> {
        with_codec!(&mut self.codec, it => it.io.poll_body(cx, take))
    }

    fn raw_body(&mut self) -> Option<(&mut Stream, &mut u64)> {
        with_codec!(&mut self.codec, it => it.io.raw_body())
    }
}

impl Sink for BackendStream {
    fn write(&mut self, cx: &mut Context<'_>, data: &[u8]) -> Result<(), BodyError> {
        with_codec!(&mut self.codec, it => it.io.write(cx, data))
    }

    fn finish(&mut self, cx: &mut Context<'_>, trailers: Option<HeaderMap>) -> Result<(), BodyError> {
        with_codec!(&mut self.codec, it => it.io.finish(cx, trailers))
    }

    fn backlog(&self) -> usize {
        with_codec!(&self.codec, it => it.io.backlog())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        match &mut self.codec {
            Codec::Http1(it) => it.io.poll_flush(cx),
            Codec::Http2(it) => it.poll_flush(cx),
        }
    }

    fn raw_socket(&self, length: u64) -> Option<&TcpStream> {
        with_codec!(&self.codec, it => it.io.raw_socket(length))
    }

    fn bypassed(&mut self, count: u64) {
        with_codec!(&mut self.codec, it => it.io.bypassed(count));
    }
}
