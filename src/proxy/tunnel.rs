//! What follows a 101: bytes pass as they are, in both directions.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use http::HeaderMap;

use super::codec::{BackendStream, BodyError, Client, Sink};
use super::pump::Pump;
use crate::filters::{Exchange, Timeouts};
use crate::net::Deadline;

/// The silence that a tunnel gets once one side has closed.
const CLOSING: Duration = Duration::from_secs(5);

/// Ends when both sides have closed, one breaks, or both are silent for too long.
pub async fn run(
    client: &mut impl Client,
    backend: &mut BackendStream,
    deadline: &mut Deadline,
    exchange: &mut Exchange,
) {
    let idle = Timeouts::of(exchange).idle;
    let mut up = Pump::default();
    let mut down = Pump::default();
    deadline.restart();
    poll_fn(|cx| {
        let sent = up.poll(cx, client.io(), backend);
        let received = down.poll(cx, backend, &mut Counted { bytes: &mut exchange.record.bytes, sink: client.io() });
        let limit = match (sent, received) {
            (Poll::Pending, Poll::Pending) => idle,
            (Poll::Ready(Ok(())), Poll::Pending) | (Poll::Pending, Poll::Ready(Ok(()))) => idle.min(CLOSING),
            _ => return Poll::Ready(()),
        };
        if deadline.is_stalled(cx, up.progress + down.progress, limit) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

/// Counts what the client is sent, for the access log.
struct Counted<'a, S> {
    bytes: &'a mut u64,
    sink: &'a mut S,
}

impl<S: Sink> Sink for Counted<'_, S> {
    fn write(&mut self, cx: &mut Context<'_>, data: &[u8]) -> Result<(), BodyError> {
        *self.bytes += data.len() as u64;
        self.sink.write(cx, data)
    }

    fn finish(&mut self, cx: &mut Context<'_>, trailers: Option<HeaderMap>) -> Result<(), BodyError> {
        self.sink.finish(cx, trailers)
    }

    fn backlog(&self) -> usize {
        self.sink.backlog()
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        self.sink.poll_flush(cx)
    }
}
