//! A request's body on its way to a backend, with the copy that another attempt needs.

use std::task::{Context, Poll};

use http::HeaderMap;
use tokio::net::TcpStream;

use super::codec::{BodyError, Sink, Source};
use super::pump::{Pump, WaitsFor};
use crate::filters::{Exchange, max_body, request_headers};
use crate::http::Cause;

/// The most of a body that is kept for another attempt.
const MOST_KEPT: u64 = 64 << 10;

#[derive(Default)]
pub struct Upload {
    state: State,
    pump: Pump,
    replay: Replay,
}

#[derive(Default, PartialEq, Eq)]
enum State {
    /// The attempt has yet to be sent what earlier ones took from the client.
    #[default]
    Starting,
    Streaming,
    Complete,
    /// The backend takes no more. It may have answered before it stopped reading.
    Abandoned,
}

/// What has been taken from the client.
#[derive(Default)]
struct Replay {
    length: u64,
    /// All of the data, as long as [`Self::is_whole`].
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

impl Upload {
    /// The error is the client's fault.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        client: &mut impl Source,
        backend: &mut impl Sink,
        exchange: &Exchange,
    ) -> Result<(), Cause> {
        if self.state == State::Starting {
            self.state = if backend.write(cx, &self.replay.data).is_ok() { State::Streaming } else { State::Abandoned };
        }
        if self.state != State::Streaming {
            return Ok(());
        }
        let mut filtered = Filtered { exchange, replay: &mut self.replay, backend };
        self.state = match self.pump.poll(cx, client, &mut filtered) {
            Poll::Pending => State::Streaming,
            Poll::Ready(Ok(())) => State::Complete,
            Poll::Ready(Err(BodyError::Write)) => State::Abandoned,
            Poll::Ready(Err(error)) => return Err(error.in_request()),
        };
        Ok(())
    }

    /// Goes back to the start for another attempt. Says whether all that was read is still at hand.
    pub fn rewind(&mut self) -> bool {
        self.state = State::Starting;
        self.pump = Pump::default();
        self.can_resend()
    }

    pub fn can_resend(&self) -> bool {
        self.replay.is_whole()
    }

    pub fn waits_for(&self) -> WaitsFor {
        if self.state == State::Streaming { self.pump.waits_for() } else { WaitsFor::Nobody }
    }

    pub fn progress(&self) -> u64 {
        self.pump.progress
    }
}

impl Replay {
    fn is_whole(&self) -> bool {
        self.data.len() as u64 == self.length
    }

    fn record(&mut self, data: &[u8]) {
        if self.can_keep(data.len() as u64) {
            self.data.extend_from_slice(data);
            self.length += data.len() as u64;
        } else {
            self.skip(data.len() as u64);
        }
    }

    fn can_keep(&self, more: u64) -> bool {
        self.is_whole() && self.length + more <= MOST_KEPT
    }

    fn skip(&mut self, count: u64) {
        self.data = Vec::new();
        self.length += count;
    }
}

/// The body filters of a request, in front of the backend.
struct Filtered<'a, S> {
    exchange: &'a Exchange,
    replay: &'a mut Replay,
    backend: &'a mut S,
}

impl<S> Filtered<'_, S> {
    fn check_length(&self) -> Result<(), BodyError> {
        max_body::check(self.exchange, self.replay.length).map_err(BodyError::Refused)
    }
}

impl<S: Sink> Sink for Filtered<'_, S> {
    fn write(&mut self, cx: &mut Context<'_>, data: &[u8]) -> Result<(), BodyError> {
        self.replay.record(data);
        self.check_length()?;
        self.backend.write(cx, data)
    }

    fn finish(&mut self, cx: &mut Context<'_>, trailers: Option<HeaderMap>) -> Result<(), BodyError> {
        self.check_length()?;
        if let Some(mut trailers) = trailers {
            request_headers::filter_trailers(self.exchange, &mut trailers);
            self.replay.trailers = Some(trailers);
        }
        self.backend.finish(cx, self.replay.trailers.clone())
    }

    fn backlog(&self) -> usize {
        self.backend.backlog()
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        self.backend.poll_flush(cx)
    }

    fn raw_socket(&self, length: u64) -> Option<&TcpStream> {
        if self.replay.can_keep(length) { None } else { self.backend.raw_socket(length) }
    }

    fn bypassed(&mut self, count: u64) {
        self.replay.skip(count);
        self.backend.bypassed(count);
    }
}
