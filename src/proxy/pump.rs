//! Moves one body from a source to a sink, as fast as the slower of them allows.

use std::task::{Context, Poll, ready};

use super::codec::{BodyError, Flow, Sink, Source};
use crate::net::Splice;

/// While the source has more at hand, this much is gathered for one write.
const MOST_GATHERED: usize = 32 << 10;
/// From here on, `splice` is cheaper than reading and writing.
const WORTH_SPLICING: u64 = 16 << 10;
/// With this much to come, it pays to stop watching a source that is ahead.
const WORTH_UNWATCHING: u64 = 512 << 10;
/// After this many, the other direction has its turn. Otherwise a fast upload could use up all that the runtime
/// allows the task, again and again, and an early response would not be read.
const STEPS_IN_A_TURN: u32 = 16;

#[derive(Default)]
pub struct Pump {
    state: State,
    /// It waits for the sink, not the source.
    blocked: bool,
    /// Nothing else needs the source's socket, so the pump may take it from the runtime for a while.
    pub owns_source: bool,
    /// Reads and writes so far. A timeout is the time for which this stands still.
    pub progress: u64,
    splice: Splice,
}

#[derive(Default, PartialEq, Eq)]
enum State {
    #[default]
    Reading,
    /// The body has ended, and the sink sends the rest.
    Flushing,
    Done,
}

/// Whom a body waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WaitsFor {
    Source,
    Sink,
    Nobody,
}

impl Pump {
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut impl Source,
        to: &mut impl Sink,
    ) -> Poll<Result<(), BodyError>> {
        let mut steps = 0;
        while self.state == State::Reading {
            if steps == STEPS_IN_A_TURN {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            steps += 1;
            if to.backlog() >= MOST_GATHERED {
                ready!(self.poll_flush(cx, to))?;
            }
            if !ready!(self.poll_splice(cx, from, to))? {
                ready!(self.poll_copy(cx, from, to))?;
            }
            self.progress += 1;
        }
        if self.state == State::Flushing {
            ready!(self.poll_flush(cx, to))?;
            self.state = State::Done;
        }
        Poll::Ready(Ok(()))
    }

    pub fn waits_for(&self) -> WaitsFor {
        match self.state {
            State::Done => WaitsFor::Nobody,
            _ if self.blocked => WaitsFor::Sink,
            _ => WaitsFor::Source,
        }
    }

    /// Sends what the sink holds, and counts that as progress.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>, to: &mut impl Sink) -> Poll<Result<(), BodyError>> {
        let before = to.backlog();
        let flushed = to.poll_flush(cx);
        self.blocked = flushed.is_pending();
        self.progress += u64::from(to.backlog() < before);
        flushed
    }

    fn poll_copy(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut impl Source,
        to: &mut impl Sink,
    ) -> Poll<Result<(), BodyError>> {
        let mut written = Ok(());
        // The sink sees all data even after an error, since a filter may be keeping it for another attempt.
        let Poll::Ready(flow) = from.poll_body(cx, |cx, data| written = written.and(to.write(cx, data))) else {
            ready!(self.poll_flush(cx, to))?;
            return Poll::Pending;
        };
        if let Flow::End { trailers } = flow? {
            self.state = State::Flushing;
            written = written.and(to.finish(cx, trailers));
        }
        Poll::Ready(written)
    }

    /// Moves bytes inside the kernel. Says whether it could.
    fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut impl Source,
        to: &mut impl Sink,
    ) -> Poll<Result<bool, BodyError>> {
        if self.splice.holds_bytes() {
            return self.poll_drain(cx, from, to).map_ok(|()| true);
        }
        let Some((source, left)) = from.raw_body() else { return Poll::Ready(Ok(false)) };
        if *left < WORTH_SPLICING || to.raw_socket(*left).is_none() {
            self.splice.watch(source).or(Err(BodyError::Read))?;
            return Poll::Ready(Ok(false));
        }
        ready!(self.poll_flush(cx, to))?;
        match ready!(self.splice.poll_fill(cx, source, *left)) {
            Ok(Some(0)) | Err(_) => Poll::Ready(Err(BodyError::Read)),
            Ok(Some(count)) => {
                *left -= count as u64;
                to.bypassed(count as u64);
                Poll::Ready(Ok(true))
            }
            Ok(None) => Poll::Ready(Ok(false)),
        }
    }

    /// Sends some of the bytes that the kernel holds for the sink.
    fn poll_drain(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut impl Source,
        to: &mut impl Sink,
    ) -> Poll<Result<(), BodyError>> {
        let drained = self.splice.poll_drain(cx, to.raw_socket(0).ok_or(BodyError::Write)?);
        self.blocked = drained.is_pending();
        if self.blocked
            && self.owns_source
            && let Some((source, WORTH_UNWATCHING..)) = from.raw_body()
        {
            self.splice.unwatch(source).or(Err(BodyError::Read))?;
        }
        drained.map(|drained| drained.and(Ok(())).or(Err(BodyError::Write)))
    }
}
