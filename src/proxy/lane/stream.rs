//! The express lane for an HTTP/2 stream without a body, which is most of what browsers send.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use pingora_core::protocols::http::v2::server::HttpSession;
use pingora_http::ResponseHeader;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::relay::Halt;
use super::response::Response;
use super::{connect, is_for_lane};
use crate::filters::{Body, Cause, Delivery, Exchange, Failure, Next};
use crate::http::framing::{self, Framing};
use crate::net::BufferedConn;
use crate::net::buffer::CAPACITY;
use crate::server::worker::Worker;

/// Such a request can always be sent again, so no proof is needed of what a backend has read.
pub fn takes_stream(exchange: &Exchange, body: Body) -> bool {
    matches!(body, Body::None | Body::Length(0)) && exchange.method().is_idempotent() && is_for_lane(exchange)
}

pub async fn serve_stream(
    worker: &Worker,
    client: &mut HttpSession,
    exchange: &mut Exchange,
    head: &[u8],
) -> Result<(), Cause> {
    loop {
        let backend = match exchange.next_backend() {
            Next::Try(backend) => backend,
            Next::Wait(pool, patience) => {
                unless_reset(client, Box::pin(pool.freed(patience))).await.map_err(|_| Cause::ClientClosed)?;
                continue;
            }
            Next::Fail(cause) => return Err(cause),
        };
        let kept = worker.idle.take(&backend);
        let reused = kept.is_some();
        let connected = match kept {
            Some(link) => Ok(link),
            None => Box::pin(connect(exchange, &backend)).await,
        };
        let (cause, delivery) = match connected {
            Err(cause) => (cause, Delivery::NotConnected),
            Ok(mut server) => match relay(client, &mut server, exchange, head).await {
                Ok(keep) => {
                    if let Some(time) = keep.filter(|_| server.input.is_empty()) {
                        worker.idle.put(backend, server.stream, time);
                    }
                    return Ok(());
                }
                Err(Halt::Client(cause)) => return Err(cause),
                Err(Halt::Server(cause, delivery)) => (cause, delivery),
            },
        };
        if !exchange.failed(Failure { cause, delivery, reused, repeatable: true }) {
            return Err(cause);
        }
    }
}

/// One try. Says for how long the backend's connection may be kept.
async fn relay(
    client: &mut HttpSession,
    server: &mut BufferedConn,
    exchange: &mut Exchange,
    head: &[u8],
) -> Result<Option<Duration>, Halt> {
    let limit = exchange.limits().response;
    let response = unless_reset(client, timeout(limit, ask(server, exchange, head))).await?;
    let response = response.unwrap_or(Err(Cause::ResponseTimeout)).map_err(blame_backend)?;
    let (head, mut body) = response.pump.into_parts();
    let head = translate(response.status, head.into()).ok_or(blame_backend(Cause::BadResponse))?;
    client.write_response_header(Box::new(head), body.is_done()).map_err(|_| GONE)?;
    let idle = exchange.limits().idle;
    while !body.is_done() {
        if server.input.is_empty() {
            match unless_reset(client, timeout(idle, poll_fn(|cx| server.poll_fill(cx, CAPACITY)))).await? {
                Ok(Ok(0)) if body == Framing::UntilClose => body = Framing::DONE,
                Ok(Ok(0) | Err(_)) => return Err(blame_backend(Cause::Incomplete)),
                Ok(Ok(_)) => {}
                Err(_) => return Err(blame_backend(Cause::ResponseTimeout)),
            }
        }
        let mut data = Vec::with_capacity(server.input.bytes().len());
        let count = body.decode(server.input.bytes(), |piece| data.extend_from_slice(piece));
        server.input.consume(count.ok_or(blame_backend(Cause::BadResponse))?);
        exchange.bytes += data.len() as u64;
        if !data.is_empty() || body.is_done() {
            timeout(idle, client.write_body(data.into(), body.is_done()))
                .await
                .ok()
                .and_then(Result::ok)
                .ok_or(GONE)?;
        }
    }
    Ok(response.keep_server)
}

/// Sends the request, and reads up to the head of the final response.
async fn ask(server: &mut BufferedConn, exchange: &mut Exchange, head: &[u8]) -> Result<Response, Cause> {
    server.write_all(head).await.and(server.flush().await).map_err(|_| Cause::Terminated)?;
    loop {
        let begun = !server.input.is_empty();
        let count = poll_fn(|cx| server.poll_fill(cx, CAPACITY)).await.ok().filter(|count| *count > 0);
        let count = count.ok_or(Cause::Terminated)?;
        if !begun || server.input.is_full() || framing::ends_head(server.input.bytes(), count) {
            while let Some(response) = Response::read(&mut server.input, exchange, false, true)? {
                if response.status >= 200 {
                    return Ok(response);
                }
            }
        }
    }
}

/// From the head that an HTTP/1 client would get. Pingora leaves out the fields that HTTP/2 forbids.
fn translate(status: u16, head: Bytes) -> Option<ResponseHeader> {
    let mut translated = ResponseHeader::build_no_case(status, Some(16)).ok()?;
    let (start, end) = (memchr::memchr(b'\n', &head)? + 1, head.len() - 2);
    for (name, value) in framing::fields(&head.slice(start..end)) {
        translated.append_header(name, http::HeaderValue::from_maybe_shared(value).ok()?).ok()?;
    }
    Some(translated)
}

async fn unless_reset<T>(client: &mut HttpSession, work: impl Future<Output = T>) -> Result<T, Halt> {
    tokio::select! {
        biased;
        outcome = work => Ok(outcome),
        _ = client.idle() => Err(GONE),
    }
}

const GONE: Halt = Halt::Client(Cause::ClientClosed);

fn blame_backend(cause: Cause) -> Halt {
    Halt::Server(cause, Delivery::Unknown)
}
