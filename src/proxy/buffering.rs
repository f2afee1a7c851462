//! `buffering.request`: reads a request's whole body before a backend is asked.

use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use super::codec::{BodyError, Client, Flow, Sink, Source};
use super::spool::Spool;
use crate::filters::{Exchange, Timeouts, max_body};
use crate::http::{Cause, RequestHead};
use crate::net::Deadline;

/// The start of a request's body, or all of it.
pub struct BufferedBody {
    spool: Spool,
    is_whole: bool,
}

/// A gRPC call may stream in both directions, so that its body ends only after its response has begun.
pub fn applies(exchange: &Exchange, head: &RequestHead) -> bool {
    let is_grpc = || exchange.request.grpc && exchange.pool().is_some_and(|pool| pool.spec.protocol().is_h2());
    !head.body.is_empty() && exchange.rules().is_some_and(|rules| rules.buffering.request) && !is_grpc()
}

impl BufferedBody {
    /// Where there is no room for more, it stops early, and the rest is streamed. Trailers are dropped.
    pub async fn read(client: &mut impl Client, deadline: &mut Deadline, exchange: &Exchange) -> Result<Self, Cause> {
        let idle = Timeouts::of(exchange).idle;
        let mut spool = Spool::default();
        loop {
            deadline.restart();
            let flow = poll_fn(|cx| {
                // The client may be waiting for a 100.
                _ = client.io().poll_flush(cx);
                match client.io().poll_body(cx, |_, data| spool.push(data)) {
                    Poll::Ready(flow) => Poll::Ready(flow.map_err(BodyError::in_request)),
                    Poll::Pending if deadline.is_stalled(cx, 0, idle) => Poll::Ready(Err(Cause::SlowClient)),
                    Poll::Pending => Poll::Pending,
                }
            });
            let flow = flow.await?;
            max_body::check(exchange, spool.length())?;
            if let Flow::End { .. } = flow {
                return Ok(Self { spool, is_whole: true });
            }
            if spool.needs_spill()
                && let Err(error) = spool.spill().await
            {
                warn(exchange, &error);
                return Ok(Self { spool, is_whole: false });
            }
        }
    }

    pub fn whole_length(&self) -> Option<u64> {
        self.is_whole.then(|| self.spool.length())
    }

    /// The whole body, from its start.
    pub fn followed_by<'a, S: Source>(&'a mut self, rest: &'a mut S) -> impl Source {
        Joined { start: self, rest }
    }
}

struct Joined<'a, S> {
    start: &'a mut BufferedBody,
    rest: &'a mut S,
}

impl<S: Source> Source for Joined<'_, S> {
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        mut take: impl FnMut(&mut Context<'_>, &[u8]),
    ) -> Poll<Result<Flow, BodyError>> {
        let piece = ready!(self.start.spool.poll_piece(cx)).or(Err(BodyError::Refused(Cause::Overloaded)))?;
        if !piece.is_empty() {
            take(cx, &piece);
            Poll::Ready(Ok(Flow::More))
        } else if self.start.is_whole {
            Poll::Ready(Ok(Flow::End { trailers: None }))
        } else {
            self.rest.poll_body(cx, take)
        }
    }
}

/// At most once a minute, since clients can cause this at any rate.
fn warn(exchange: &Exchange, error: &std::io::Error) {
    static LAST_MINUTE: AtomicU64 = AtomicU64::new(u64::MAX);
    let minute = exchange.shared.started.elapsed().as_secs() / 60;
    if LAST_MINUTE.swap(minute, Relaxed) != minute {
        let directory = std::env::temp_dir();
        tracing::warn!("a request's body is streamed, since it cannot be buffered in {}: {error}", directory.display());
    }
}
