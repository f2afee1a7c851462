//! A response on its way to the client: its heads through the response filters, and then its body.

use std::task::{Context, Poll, ready};

use http::HeaderMap;
use tokio::net::TcpStream;

use super::attempts::{self, Attempts};
use super::codec::{BodyError, Client, HeadWriter, ResponseSource, Sink};
use super::grpc;
use super::pump::{Pump, WaitsFor};
use crate::filters::compress::{self, Compression};
use crate::filters::{Exchange, error_page, response_headers, upgrade};
use crate::http::encoder::Encoder;
use crate::http::{Body, Cause, Response, Version, with_date};

/// HTTP/2 has no flow control for heads, so more could pile up without bound before a client that does not read.
const MOST_INTERIM: u32 = 64;

#[derive(Default)]
pub struct Download {
    state: State,
    pub pump: Pump,
    interim_heads: u32,
    compressor: Option<Box<Compressor>>,
}

#[derive(Default, PartialEq, Eq)]
enum State {
    #[default]
    AwaitingHead,
    Body,
    Upgraded,
}

/// How a response ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Complete,
    /// With a 101, which is queued for the client. A tunnel follows.
    Upgraded,
}

struct Compressor {
    encoder: Encoder,
    /// It has data that the client could not decode yet.
    holds_data: bool,
}

impl Download {
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        backend: &mut impl ResponseSource,
        client: &mut impl Client,
        exchange: &mut Exchange,
        attempts: &mut Attempts,
    ) -> Poll<Result<Ending, Cause>> {
        while self.state == State::AwaitingHead {
            // Interim responses leave at once.
            ready!(self.pump.poll_flush(cx, client.io())).or(Err(Cause::ClientClosed))?;
            ready!(backend.poll_head(cx, |response| self.pass_head(response, client, exchange, attempts)))?;
            self.pump.progress += 1;
        }
        if self.state == State::Upgraded {
            return Poll::Ready(Ok(Ending::Upgraded));
        }
        let mut filtered = Filtered { exchange, compressor: &mut self.compressor, client: client.io() };
        Poll::Ready(match ready!(self.pump.poll(cx, backend, &mut filtered)) {
            Ok(()) => Ok(Ending::Complete),
            Err(BodyError::Read) => Err(Cause::Incomplete),
            Err(BodyError::Malformed) => Err(Cause::BadResponse),
            Err(BodyError::Write) => Err(Cause::ClientClosed),
            Err(BodyError::Refused(cause)) => Err(cause),
        })
    }

    pub fn waits_for(&self) -> WaitsFor {
        self.pump.waits_for()
    }

    pub(super) fn pass_head(
        &mut self,
        response: &Response<'_>,
        client: &mut impl Client,
        exchange: &mut Exchange,
        attempts: &mut Attempts,
    ) -> Result<(), Cause> {
        if !response.is_interim() {
            return self.pass_final_head(response, client, exchange, attempts);
        }
        if exchange.request.version == Version::Http10 || self.interim_heads == MOST_INTERIM {
            return Ok(());
        }
        self.interim_heads += 1;
        let mut head = client.start_head(response.status, response.reason);
        response_headers::forward(exchange, response, |name, value| head.add(name, value));
        client.send_head(head, Body::None)
    }

    fn pass_final_head(
        &mut self,
        response: &Response<'_>,
        client: &mut impl Client,
        exchange: &mut Exchange,
        attempts: &mut Attempts,
    ) -> Result<(), Cause> {
        if exchange.request.grpc {
            exchange.record.is_grpc_error = response.header("grpc-status").is_some_and(grpc::is_server_error);
        }
        let switches_to =
            if response.status == 101 { Some(upgrade::accepted(exchange, response)?.to_owned()) } else { None };
        attempts.answered(exchange, response.status);
        if response.status >= 500 && attempts::retries_status(attempts, exchange, response.status) {
            return Err(Cause::RetriedStatus(response.status));
        }
        if response.status >= 400 {
            error_page::check_backend(exchange, response)?;
        }
        let compression = Compression::of(exchange, response);
        let mut body = response.body;
        if let Compression::Encode(encoding) = compression {
            let encoder = Encoder::new(encoding).or(Err(Cause::Overloaded))?;
            self.compressor = Some(Box::new(Compressor { encoder, holds_data: false }));
            body = Body::Streamed;
        }

        let mut head = client.start_head(response.status, response.reason);
        add_fields(&mut head, exchange, response, compression);
        for cookie in attempts.sticky_cookies(exchange) {
            head.add("Set-Cookie", cookie.as_bytes());
        }
        if let Some(protocol) = switches_to {
            head.add_upgrade(protocol.as_bytes());
        } else if response.status == 426 {
            response.values("upgrade").for_each(|protocols| head.add_upgrade(protocols));
        }
        self.state = if response.status == 101 { State::Upgraded } else { State::Body };

        if exchange.shared.is_draining() {
            client.close_after_response();
        }
        client.send_head(head, body)?;
        response_headers::record(exchange, response);
        Ok(())
    }
}

fn add_fields(head: &mut impl HeadWriter, exchange: &Exchange, response: &Response<'_>, compression: Compression) {
    let mut has_date = false;
    let mut varies = false;
    response_headers::forward(exchange, response, |name, value| {
        has_date |= name.eq_ignore_ascii_case("date");
        varies |= compress::is_vary(name, value);
        compression.pass_field(name, value, |name, value| head.add(name, value));
    });
    compression.add_fields(varies, |name, value| head.add(name, value));
    if !has_date {
        with_date(|date| head.add("Date", date));
    }
}

/// The body filters of a response, in front of the client.
struct Filtered<'a, S> {
    exchange: &'a mut Exchange,
    compressor: &'a mut Option<Box<Compressor>>,
    client: &'a mut S,
}

impl<S: Sink> Filtered<'_, S> {
    fn send(&mut self, cx: &mut Context<'_>, data: &[u8]) -> Result<(), BodyError> {
        self.exchange.record.bytes += data.len() as u64;
        self.client.write(cx, data)
    }

    fn send_encoded(&mut self, cx: &mut Context<'_>, encoded: std::io::Result<Vec<u8>>) -> Result<(), BodyError> {
        self.send(cx, &encoded.or(Err(BodyError::Refused(Cause::Overloaded)))?)
    }
}

impl<S: Sink> Sink for Filtered<'_, S> {
    fn write(&mut self, cx: &mut Context<'_>, data: &[u8]) -> Result<(), BodyError> {
        let Some(compressor) = self.compressor else { return self.send(cx, data) };
        compressor.holds_data = true;
        let encoded = compressor.encoder.write(data);
        self.send_encoded(cx, encoded)
    }

    fn finish(&mut self, cx: &mut Context<'_>, mut trailers: Option<HeaderMap>) -> Result<(), BodyError> {
        if let Some(compressor) = self.compressor.take() {
            self.send_encoded(cx, compressor.encoder.finish())?;
        }
        if let Some(trailers) = &mut trailers {
            if let Some(status) = trailers.get("grpc-status") {
                self.exchange.record.is_grpc_error = grpc::is_server_error(status.as_bytes());
            }
            response_headers::filter_trailers(self.exchange, trailers);
        }
        self.client.finish(cx, trailers)
    }

    fn backlog(&self) -> usize {
        self.client.backlog()
    }

    /// The encoder is flushed too, so a slow response still arrives as it is made.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        if let Some(compressor) = self.compressor
            && compressor.holds_data
        {
            compressor.holds_data = false;
            let encoded = compressor.encoder.flush();
            self.send_encoded(cx, encoded)?;
        }
        self.client.poll_flush(cx)
    }

    fn raw_socket(&self, length: u64) -> Option<&TcpStream> {
        if self.compressor.is_some() { None } else { self.client.raw_socket(length) }
    }

    fn bypassed(&mut self, count: u64) {
        self.exchange.record.bytes += count;
        self.client.bypassed(count);
    }
}
