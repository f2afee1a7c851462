//! A connection to an HTTP/1 backend, for the length of one attempt.

use std::future::poll_fn;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::io::{Http1Io, Outgoing, Written};
use crate::http::{Cause, Framing, RequestHead, Response, parse};
use crate::net::buffer::{CAPACITY, FIRST_READ};
use crate::net::{BufferedConn, Stream, sys};
use crate::upstream::{Backend, http1_pool};

/// `POST /`: less than any request line.
const PROBE_BYTES: usize = 6;
/// Longer than a round trip between zones and a turn of a server's event loop.
const PROBE_TIME: Duration = Duration::from_millis(4);
const PROBE_WRITE_TIME: Duration = Duration::from_secs(1);

pub struct Http1Backend {
    pub io: Http1Io,
    method: http::Method,
    heard: Heard,
    /// Under TLS, what the backend had acknowledged before a request that may not be sent twice.
    acknowledged: Option<u64>,
}

/// What has come from the backend.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Heard {
    Nothing,
    /// Nothing but an orderly close.
    Close,
    /// The next head needs another read.
    PartOfHead,
    /// The input may hold a whole head.
    MaybeHead,
    FinalHead {
        keep_alive: bool,
        idle_timeout: Option<Duration>,
    },
}

impl Http1Backend {
    pub fn new(stream: Stream) -> Self {
        let io = Http1Io::new(BufferedConn::new(stream), Framing::UntilClose);
        Self { io, method: http::Method::GET, heard: Heard::Nothing, acknowledged: None }
    }

    pub fn send_head(&mut self, head: &RequestHead) {
        if !head.method.is_idempotent() && matches!(self.io.conn.stream, Stream::Tls(_)) {
            self.acknowledged = self.bytes_acknowledged();
        }
        self.method = head.method.clone();
        self.io.outgoing = Outgoing::of(head.body);
        // Room for a small body too.
        self.io.output.reserve(if head.body.is_empty() { 0 } else { head.text().len() + 2048 });
        self.io.output.extend_from_slice(head.text());
    }

    /// Sends the head's first bytes alone, and fails if the backend closes the connection on them.
    ///
    /// A server that stops closes its idle connections, even one whose next request has just arrived. That
    /// reset looks like one after the request was acted on, so a POST could not be sent again. But after only
    /// the request's first bytes, the server either sees the connection busy or closes it without harm.
    pub async fn probe(&mut self) -> Result<(), Cause> {
        let start: Vec<u8> = self.io.output.drain(..PROBE_BYTES).collect();
        let conn = &mut self.io.conn;
        let write = async {
            conn.write_all(&start).await?;
            conn.flush().await
        };
        if !matches!(timeout(PROBE_WRITE_TIME, write).await, Ok(Ok(()))) {
            return Err(Cause::Terminated);
        }
        match timeout(PROBE_TIME, poll_fn(|cx| conn.poll_fill(cx, 1))).await {
            Ok(_) => Err(Cause::Terminated),
            Err(_) => Ok(()),
        }
    }

    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        take: impl FnOnce(&Response<'_>) -> Result<(), Cause>,
    ) -> Poll<Result<(), Cause>> {
        if self.heard != Heard::MaybeHead {
            ready!(self.poll_read_head(cx))?;
        }
        if self.heard != Heard::MaybeHead {
            return Poll::Ready(Ok(()));
        }
        let parsed = parse::response(&mut self.io.conn.input, &self.method, |parsed| {
            let heard = Heard::FinalHead { keep_alive: parsed.keep_alive, idle_timeout: parsed.idle_timeout };
            take(&parsed.response).map(|()| (parsed.response.status, parsed.framing, heard))
        });
        match parsed?.transpose()? {
            None => self.heard = Heard::PartOfHead,
            Some((101, _, heard)) => {
                self.heard = heard;
                self.io.become_tunnel();
            }
            Some((..200, ..)) => {}
            Some((_, framing, heard)) => {
                self.heard = heard;
                self.io.incoming = framing;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_read_head(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Cause>> {
        let conn = &mut self.io.conn;
        let is_first = conn.input.is_empty();
        let count =
            ready!(conn.poll_fill(cx, if is_first { FIRST_READ } else { CAPACITY })).or(Err(Cause::Terminated))?;
        if count == 0 {
            if self.heard == Heard::Nothing {
                self.heard = Heard::Close;
            }
            return Poll::Ready(Err(Cause::Terminated));
        }
        let may_be_whole = is_first || conn.input.is_full() || parse::ends_head(conn.input.bytes(), count);
        self.heard = if may_be_whole { Heard::MaybeHead } else { Heard::PartOfHead };
        Poll::Ready(Ok(()))
    }

    /// A backend that closed in good order, with none of the request acknowledged, had closed before the
    /// request reached it. A reset proves nothing: it may follow a request that was read and acted on.
    pub fn is_unread(&self) -> bool {
        match self.io.written {
            Written::Bytes(0) => true,
            Written::Bytes(count) => self.heard == Heard::Close && self.is_unacknowledged(count),
            Written::UntilReset => false,
        }
    }

    pub fn release(self, backend: &Arc<Backend>) {
        let Heard::FinalHead { keep_alive: true, idle_timeout } = self.heard else { return };
        let Http1Io { conn, incoming, outgoing, output, .. } = self.io;
        let has_sent_all = outgoing == Outgoing::Ended && output.is_empty() && conn.stream.is_flushed();
        if has_sent_all && incoming.is_done() && conn.input.is_empty() {
            http1_pool::put(backend, conn.stream, idle_timeout);
        }
    }

    /// Whether the backend's TCP has acknowledged none of the request, of which `written` bytes went out.
    fn is_unacknowledged(&self, written: u64) -> bool {
        match &self.io.conn.stream {
            Stream::Plain(socket) => sys::bytes_unacknowledged(socket.as_fd()).is_some_and(|count| count >= written),
            // TLS adds bytes of its own, so the count of those written says too little.
            _ => self.acknowledged.is_some() && self.acknowledged == self.bytes_acknowledged(),
        }
    }

    fn bytes_acknowledged(&self) -> Option<u64> {
        sys::bytes_acknowledged(self.io.conn.stream.tcp()?.as_fd())
    }
}
