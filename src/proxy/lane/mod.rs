//! The express lane: a small driver for the plain requests that make up most traffic, and for WebSockets.

mod idle;
mod pump;
mod relay;
mod response;
mod stream;

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

pub use idle::{IDLE_TIME, Idle};
use pump::Pump;
use relay::{Halt, Relay};
#[cfg(fuzzing)]
pub use response::Response;
pub use stream::{serve_stream, takes_stream};
use tokio::io::AsyncWriteExt;

use super::Outcome;
use crate::filters::{Cause, Delivery, Exchange, Failure, Next};
use crate::http::framing::Framing;
use crate::net::BufferedConn;
use crate::net::{Deadline, HALF_CLOSED};
use crate::proxy::head::RoutedRequest;
use crate::server::worker::Worker;
use crate::upstream::Backend;

/// `POST /`: less than any request line.
const KNOCK_BYTES: usize = 6;
/// Longer than a round trip between zones and a turn of a server's event loop.
const KNOCK_TIME: Duration = Duration::from_millis(4);

pub fn takes(plan: &RoutedRequest) -> bool {
    matches!(plan.body, Framing::Length(_)) && is_for_lane(&plan.exchange)
}

fn is_for_lane(exchange: &Exchange) -> bool {
    exchange.express && !exchange.compresses() && exchange.pool().is_some_and(|pool| !pool.spec.protocol().is_h2())
}

pub async fn serve(
    worker: &Worker,
    client: &mut BufferedConn,
    timer: &mut Deadline,
    plan: &mut RoutedRequest,
) -> Outcome {
    let RoutedRequest { exchange, head, body, manner, .. } = plan;
    let mut upload = Pump::repeatable(std::mem::take(head), *body);
    let cause = loop {
        let backend = match exchange.next_backend() {
            Next::Try(backend) => backend,
            Next::Wait(pool, patience) => {
                Box::pin(pool.freed(patience)).await;
                let broken = poll_fn(|cx| Poll::Ready(client.is_broken(cx))).await;
                if broken || (client.ended && exchange.started.elapsed() > HALF_CLOSED) {
                    break Cause::ClientClosed;
                }
                continue;
            }
            Next::Fail(cause) => break cause,
        };
        let kept = worker.idle.take(&backend);
        let reused = kept.is_some();
        let connected = match kept {
            Some(link) if exchange.should_knock(&backend) => Box::pin(knock(link, &mut upload)).await,
            Some(link) => Ok(link),
            None => Box::pin(connect(exchange, &backend)).await,
        };
        let (cause, delivery) = match connected {
            Err(cause) => (cause, if reused { Delivery::Unread } else { Delivery::NotConnected }),
            Ok(server) => match Relay::new(client, &server, &mut upload, exchange, *manner).run(server, timer).await {
                Ok(end) => {
                    if let Some((stream, time)) = end.keep_server {
                        worker.idle.put(backend, stream, time);
                    }
                    return if end.keep_client { Outcome::Keep } else { Outcome::Close };
                }
                Err(Halt::Client(cause)) => break cause,
                Err(Halt::Server(cause, delivery)) => (cause, delivery),
            },
        };
        if !exchange.failed(Failure { cause, delivery, reused, repeatable: upload.rewind() }) {
            break cause;
        }
    };
    if exchange.has_responded() {
        exchange.abort(cause);
        return Outcome::Close;
    }
    Outcome::Refuse { cause, body_read: upload.has_read_all() }
}

/// Sends a request's first bytes alone, and fails if the backend closes the connection on them.
async fn knock(mut server: BufferedConn, upload: &mut Pump) -> Result<BufferedConn, Cause> {
    let sent = async {
        server.write_all(upload.take_start(KNOCK_BYTES)).await?;
        server.flush().await
    };
    if !matches!(tokio::time::timeout(HALF_CLOSED, sent).await, Ok(Ok(()))) {
        return Err(Cause::Terminated);
    }
    match tokio::time::timeout(KNOCK_TIME, poll_fn(|cx| server.poll_fill(cx, 1))).await {
        Ok(_) => Err(Cause::Terminated),
        Err(_) => Ok(server),
    }
}

async fn connect(exchange: &Exchange, backend: &Backend) -> Result<BufferedConn, Cause> {
    let (dialer, limit) = (&exchange.pool().ok_or(Cause::NoBackend)?.dialer, exchange.limits().connect);
    let error = match tokio::time::timeout(limit, dialer.connect(backend, b"http/1.1")).await {
        Ok(Ok(stream)) => return Ok(BufferedConn::new(stream)),
        Ok(Err(error)) => error,
        Err(_) => return Err(Cause::ConnectTimeout),
    };
    Err(match (error.get_ref().and_then(|inner| inner.downcast_ref()), error.kind()) {
        (Some(rustls::Error::InvalidCertificate(_)), _) => Cause::BadCertificate,
        (Some(_), _) | (_, io::ErrorKind::UnexpectedEof) => Cause::BadHandshake,
        (_, io::ErrorKind::ConnectionRefused | io::ErrorKind::ConnectionReset) => Cause::Refused,
        (_, io::ErrorKind::TimedOut) => Cause::ConnectTimeout,
        _ if is_exhaustion(&error, backend.address.is_ipv4()) => Cause::Overloaded,
        _ => Cause::Unroutable,
    })
}

/// Whether this host has run out of descriptors, memory or ports. For IPv6, "address not available" more
/// often means that it has no such address at all.
pub fn is_exhaustion(error: &io::Error, ipv4: bool) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM))
        || (ipv4 && error.kind() == io::ErrorKind::AddrNotAvailable)
}
