//! Runs one request through Pingora, and its output to the client.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use pingora_core::apps::HttpServerApp;
use pingora_core::protocols::http::ServerSession;
use pingora_core::server::configuration::ServerConf;
use pingora_proxy::HttpProxy;
use tokio::sync::watch;

use super::call::{CURRENT, Call};
use super::hooks::Hooks;
use super::output::{Output, Part};
use super::sockets::RequestScopedIo;
use crate::filters::Exchange;
use crate::http::{Cause, RequestHead};
use crate::net::{Deadline, PingoraIo};
use crate::proxy::attempts::{self, Attempts};
use crate::proxy::codec::Client;
use crate::proxy::download::Download;
use crate::proxy::forward::forward;
use crate::proxy::pump::WaitsFor;
use crate::proxy::stall::{self, Standing, Watchdog};

thread_local! {
    /// Made on first use, so that a worker which never needs it does not pay its memory.
    static PROXY: Arc<HttpProxy<Hooks>> = {
        // `attempts` ends the tries, and TLS is the dialer's, so Pingora needs no CA certificates.
        let settings = ServerConf { max_retries: 1000, ca_file: Some("/dev/null".to_owned()), ..ServerConf::default() };
        Arc::new(pingora_proxy::http_proxy(&Arc::new(settings), Hooks))
    };
}

/// Pingora's shutdown signal. It is never sent, since the server drains its connections itself.
static NO_SHUTDOWN: LazyLock<(watch::Sender<bool>, watch::Receiver<bool>)> = LazyLock::new(|| watch::channel(false));

/// Pingora stops reading a response while it waits to write a body, drops a request's trailers, can lose an upgrade,
/// and cannot probe before a request that must not be sent twice. Its parser also refuses some targets. And its
/// retry loop can neither drop a response for its status nor move to another upstream.
pub fn can_serve(exchange: &Exchange, head: &RequestHead) -> bool {
    exchange.pool().is_some_and(|pool| pool.spec.retry_on.is_empty())
        && exchange.route().is_some_and(|route| route.pools().count() == 1)
        && head.body.is_empty()
        && head.upgrade.is_none()
        && head.method.is_idempotent()
        && http::uri::PathAndQuery::try_from(head.target()).is_ok()
}

/// As [`forward`].
pub async fn serve(
    client: &mut impl Client,
    deadline: &mut Deadline,
    exchange: &mut Exchange,
    head: &RequestHead,
) -> Result<(), Cause> {
    let (line_and_host, other_fields) = head.split_after_first_field();
    // The hooks must own what they use, so the exchange is lent to them.
    let call = Arc::new(Mutex::new(Call {
        exchange: exchange.lend(),
        attempts: Attempts::default(),
        other_fields: other_fields.to_vec(),
        request_body: head.body,
        attempt: None,
        failure: None,
        progress: 0,
        watchdog: Watchdog::default(),
        output: Output::default(),
    }));
    let outcome = run(&call, client, deadline, [line_and_host, b"\r\n"].concat().into()).await;
    {
        let call = &mut *call.lock();
        if let Some(outcome) = outcome {
            end_attempt(call, outcome);
        }
        std::mem::swap(exchange, &mut call.exchange);
    }
    match outcome {
        Some(outcome) => outcome,
        None => forward(client, deadline, exchange, head, None).await,
    }
}

/// `None` if Pingora refused the head before it asked any hook.
async fn run(
    call: &Arc<Mutex<Call>>,
    client: &mut impl Client,
    deadline: &mut Deadline,
    head: Bytes,
) -> Option<Result<(), Cause>> {
    let proxy = PROXY.with(Arc::clone);
    let session = ServerSession::new_http1(Box::new(PingoraIo(RequestScopedIo(head))));
    let mut pingora = pin!(CURRENT.scope(call.clone(), proxy.process_new_http(session, &NO_SHUTDOWN.1)));
    let mut is_running = true;
    let mut download = Download::default();
    deadline.restart();
    poll_fn(|cx| {
        loop {
            if is_running && pingora.as_mut().poll(cx).is_ready() {
                is_running = false;
                let call = &mut *call.lock();
                if call.attempt.is_none() && call.failure.is_none() {
                    return Poll::Ready(None);
                }
                call.output.parts.push_back(call.failure.map_or(Part::End, Part::Failed));
            }
            let call = &mut *call.lock();
            let had_output = !call.output.parts.is_empty();
            let passed = download.poll(cx, &mut call.output, client, &mut call.exchange, &mut call.attempts);
            if let Poll::Ready(ending) = passed {
                return Poll::Ready(Some(ending.map(|_| ())));
            }
            if !had_output || !call.output.parts.is_empty() {
                return poll_limits(cx, call, &download, client, deadline).map(|cause| Some(Err(cause)));
            }
        }
    })
    .await
}

fn poll_limits(
    cx: &mut Context<'_>,
    call: &mut Call,
    download: &Download,
    client: &mut impl Client,
    deadline: &mut Deadline,
) -> Poll<Cause> {
    // Waiting for a backend and connecting have limits of their own.
    if call.attempt.is_none() && call.output.parts.is_empty() {
        let has_left = stall::has_client_left(cx, client, &call.exchange, &call.attempts);
        return if has_left { Poll::Ready(Cause::ClientClosed) } else { Poll::Pending };
    }
    let progress = call.progress + download.pump.progress;
    let standing = Standing { upload: WaitsFor::Nobody, download: download.waits_for(), progress };
    call.watchdog.poll(cx, deadline, client, &call.exchange, &standing)
}

fn end_attempt(call: &mut Call, outcome: Result<(), Cause>) {
    let Some((backend, stream)) = call.attempt.take() else { return };
    let failure = match outcome {
        Ok(()) => {
            stream.release(&backend);
            None
        }
        Err(cause) => Some(call.watchdog.assign_fault(stream.fail(cause))),
    };
    attempts::finish(&mut call.attempts, &call.exchange, failure, false);
}
