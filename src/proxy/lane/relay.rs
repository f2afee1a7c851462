//! One try: the request goes up while the response comes down.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncWrite;
use tokio::net::TcpStream;

use super::pump::{Pump, Stop};
use super::response::Response;
use crate::filters::{Cause, Delivery, Exchange};
use crate::http::framing::{self, Framing};
use crate::net::BufferedConn;
use crate::net::Stream;
use crate::net::buffer::{CAPACITY, FIRST_READ};
use crate::net::sys;
use crate::net::{Deadline, HALF_CLOSED};
use crate::proxy::head::ConnectionFlags;

/// The silence that a WebSocket gets once one side has closed.
const TUNNEL_CLOSING: Duration = Duration::from_secs(5);

pub struct Relay<'a> {
    client: &'a mut BufferedConn,
    upload: &'a mut Pump,
    exchange: &'a mut Exchange,
    manner: ConnectionFlags,
    /// `Some` once the upload is over, with the error if the backend did not take all of it.
    uploaded: Option<Result<(), ErrorKind>>,
    response: Option<Response>,
    /// Reads of heads, and the moves of interim responses.
    moves: u64,
    /// What the backend had acknowledged before this request. Only for one that may not be sent twice.
    acknowledged: Option<u64>,
}

pub struct End {
    pub keep_client: bool,
    /// The connection, and for how long it may be kept.
    pub keep_server: Option<(Stream, Duration)>,
}

pub enum Halt {
    Client(Cause),
    Server(Cause, Delivery),
}

impl<'a> Relay<'a> {
    pub fn new(
        client: &'a mut BufferedConn,
        server: &BufferedConn,
        upload: &'a mut Pump,
        exchange: &'a mut Exchange,
        manner: ConnectionFlags,
    ) -> Self {
        let once = !exchange.method().is_idempotent();
        let acknowledged = once.then(|| sys::bytes_acknowledged(server.stream.tcp().as_fd())).flatten();
        Self { client, upload, exchange, manner, uploaded: None, response: None, moves: 0, acknowledged }
    }

    pub async fn run(&mut self, mut server: BufferedConn, timer: &mut Deadline) -> Result<End, Halt> {
        timer.restart();
        let outcome = loop {
            let step = poll_fn(|cx| match self.poll_exchange(cx, &mut server) {
                Poll::Pending if self.is_backed_up() => Poll::Ready(None),
                Poll::Pending => self.poll_limits(cx, timer).map(|halt| Some(Err(halt))),
                ready => ready.map(Some),
            });
            match step.await {
                Some(outcome) => break outcome.map(|time| (server, time)),
                None => match Box::pin(self.catch_up(server, timer)).await {
                    Ok(watched) => server = watched,
                    Err(halt) => break Err(halt),
                },
            }
        };
        self.exchange.bytes = self.response.as_ref().map_or(0, |response| response.pump.data);
        let (server, time) = outcome?;
        match self.response.take_if(|response| response.status == 101) {
            Some(response) => Box::pin(self.tunnel(server, response.pump, timer)).await,
            None => Ok(End { keep_client: self.manner.keep_alive, keep_server: Some(server.stream).zip(time) }),
        }
    }

    /// Ends with the time for which the backend's connection may be kept.
    fn poll_exchange(
        &mut self,
        cx: &mut Context<'_>,
        server: &mut BufferedConn,
    ) -> Poll<Result<Option<Duration>, Halt>> {
        if self.uploaded.is_none() {
            self.uploaded = match self.upload.poll(cx, self.client, server) {
                Poll::Pending => None,
                Poll::Ready(Ok(())) => Some(Ok(())),
                // The backend may have answered before it stopped reading.
                Poll::Ready(Err(Stop::Write(kind))) => Some(Err(kind)),
                Poll::Ready(Err(_)) => return Poll::Ready(Err(Halt::Client(Cause::ClientClosed))),
            };
        }
        loop {
            let Some(response) = &mut self.response else {
                self.response = Some(ready!(self.poll_head(cx, server))?);
                continue;
            };
            if response.status != 101 {
                ready!(response.pump.poll(cx, server, self.client)).map_err(|stop| match stop {
                    Stop::Write(_) => Halt::Client(Cause::ClientClosed),
                    Stop::Read => Halt::Server(Cause::Incomplete, Delivery::Unknown),
                    Stop::Malformed => Halt::Server(Cause::BadResponse, Delivery::Unknown),
                })?;
            }
            if response.status == 101 || response.status >= 200 {
                let clean = self.uploaded == Some(Ok(())) && server.input.is_empty();
                return Poll::Ready(Ok(response.keep_server.filter(|_| clean)));
            }
            self.moves += response.pump.moves;
            self.response = None;
        }
    }

    fn is_backed_up(&self) -> bool {
        self.uploaded.is_some() && self.response.as_ref().is_some_and(|response| response.pump.is_backed_up())
    }

    /// While the client is behind, the backend's socket is taken from the runtime. Else each of its packets would
    /// wake the worker for nothing.
    async fn catch_up(&mut self, server: BufferedConn, timer: &mut Deadline) -> Result<BufferedConn, Halt> {
        let BufferedConn { stream: Stream::Plain(socket), input, ended } = server else {
            unreachable!("only plain sockets splice")
        };
        let exhausted = |_| Halt::Server(Cause::Overloaded, Delivery::Unknown);
        let socket = socket.into_std().map_err(exhausted)?;
        poll_fn(|cx| match self.response.as_mut().map(|it| it.pump.poll_unwatched(cx, socket.as_fd(), self.client)) {
            Some(Poll::Pending) => self.poll_limits(cx, timer).map(Err),
            Some(Poll::Ready(Err(_))) => Poll::Ready(Err(Halt::Client(Cause::ClientClosed))),
            _ => Poll::Ready(Ok(())),
        })
        .await?;
        Ok(BufferedConn { stream: Stream::Plain(TcpStream::from_std(socket).map_err(exhausted)?), input, ended })
    }

    fn poll_head(&mut self, cx: &mut Context<'_>, server: &mut BufferedConn) -> Poll<Result<Response, Halt>> {
        let mut worth_parsing = !server.input.is_empty();
        loop {
            if worth_parsing {
                let keep = self.manner.keep_alive && self.upload.has_read_all() && !self.exchange.is_last();
                let response = Response::read(&mut server.input, self.exchange, self.manner.upgrade, keep);
                if let Some(response) = response.map_err(|cause| Halt::Server(cause, Delivery::Unknown))? {
                    self.manner.keep_alive &= keep || response.status < 200;
                    return Poll::Ready(Ok(response));
                }
            }
            let begun = !server.input.is_empty();
            match ready!(server.poll_fill(cx, if begun { CAPACITY } else { FIRST_READ })) {
                Ok(count @ 1..) => {
                    worth_parsing = !begun || server.input.is_full() || framing::ends_head(server.input.bytes(), count)
                }
                ended => {
                    return Poll::Ready(Err(Halt::Server(Cause::Terminated, self.delivery(server, ended.is_ok()))));
                }
            }
            self.moves += 1;
        }
    }

    /// A backend that closed in good order, with none of the request acknowledged, had closed before the
    /// request reached it. A reset proves nothing: it may follow a request that was read and acted on.
    fn delivery(&self, server: &BufferedConn, clean_close: bool) -> Delivery {
        let orderly = clean_close && self.moves == 0 && self.uploaded != Some(Err(ErrorKind::ConnectionReset));
        let unacknowledged =
            || self.acknowledged.is_some() && self.acknowledged == sys::bytes_acknowledged(server.stream.tcp().as_fd());
        if self.upload.has_sent_nothing() || (orderly && unacknowledged()) {
            Delivery::Unread
        } else {
            Delivery::Unknown
        }
    }

    fn poll_limits(&mut self, cx: &mut Context<'_>, timer: &mut Deadline) -> Poll<Halt> {
        if self.upload.has_read_all() && self.client.is_broken(cx) {
            return Poll::Ready(Halt::Client(Cause::ClientClosed));
        }
        let limits = self.exchange.limits();
        let late = Halt::Server(Cause::ResponseTimeout, Delivery::Unknown);
        let (limit, halt) = match &self.response {
            Some(response) if response.pump.blocked => (limits.idle, Halt::Client(Cause::ClientClosed)),
            _ if self.client.ended => (HALF_CLOSED, Halt::Client(Cause::ClientClosed)),
            _ if self.uploaded.is_none() && !self.upload.blocked => (limits.idle, Halt::Client(Cause::SlowClient)),
            None if self.uploaded.is_some() => (limits.response, late),
            _ => (limits.idle, late),
        };
        let moves = self.moves + self.upload.moves + self.response.as_ref().map_or(0, |response| response.pump.moves);
        if timer.is_stalled(cx, moves, limit) { Poll::Ready(halt) } else { Poll::Pending }
    }

    /// Relays a WebSocket until both sides have closed, one breaks, or both are silent for too long.
    async fn tunnel(&mut self, mut server: BufferedConn, mut down: Pump, timer: &mut Deadline) -> Result<End, Halt> {
        let mut up = Pump::new(Vec::new(), Framing::UntilClose);
        let (mut up_open, mut down_open, idle) = (true, true, self.exchange.limits().idle);
        timer.restart();
        poll_fn(|cx| {
            let broken = poll_half(cx, &mut up, &mut up_open, self.client, &mut server).is_err()
                || poll_half(cx, &mut down, &mut down_open, &mut server, self.client).is_err();
            let limit = if up_open && down_open { idle } else { idle.min(TUNNEL_CLOSING) };
            let over = broken || !(up_open || down_open) || timer.is_stalled(cx, up.moves + down.moves, limit);
            if over { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        self.exchange.bytes = down.data;
        Ok(End { keep_client: false, keep_server: None })
    }
}

/// Moves one direction of a tunnel on, and passes its close on.
fn poll_half(
    cx: &mut Context<'_>,
    pump: &mut Pump,
    open: &mut bool,
    from: &mut BufferedConn,
    to: &mut BufferedConn,
) -> Result<(), Stop> {
    if *open && pump.poll(cx, from, to)?.is_ready() {
        *open = Pin::new(to).poll_shutdown(cx).is_pending();
    }
    Ok(())
}
