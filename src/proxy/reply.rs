//! What berthgate itself sends a client: its own answers, and the end of a response that has failed.

use std::future::poll_fn;
use std::task::{Context, Poll};

use http::HeaderMap;

use super::codec::{BodyError, Client, Flow, HeadWriter, Source};
use super::grpc;
use super::pump::Pump;
use crate::filters::{Exchange, Reply, Timeouts, error_page};
use crate::http::{Body, Cause, Response, Version, with_date};
use crate::net::Deadline;

/// Tells the client why its request has failed, as far as it can still be told. `accept` is the request's `Accept`.
pub async fn fail(
    client: &mut impl Client,
    deadline: &mut Deadline,
    exchange: &mut Exchange,
    cause: Cause,
    accept: Option<&[u8]>,
) {
    exchange.record.error = Some(cause);
    if cause == Cause::ClientClosed {
        return client.break_off();
    }
    if !exchange.has_responded() {
        let reply = error_page::for_failure(exchange, cause, accept);
        return send(client, deadline, exchange, reply).await;
    }
    if is_grpc_call(exchange) && exchange.streams_grpc() {
        let mut rest = Whole { data: &[], trailers: Some(grpc::status_fields(cause)) };
        return send_body(client, deadline, exchange, &mut rest).await;
    }
    // What has arrived is still worth having.
    let mut pump = Pump::default();
    _ = drive(deadline, exchange, |cx| (pump.poll_flush(cx, client.io()), pump.progress)).await;
    client.break_off();
}

pub async fn send(client: &mut impl Client, deadline: &mut Deadline, exchange: &mut Exchange, mut reply: Reply) {
    exchange.record.status = Some(reply.status);
    exchange.record.error = reply.cause;
    client.discard_request_body();
    // After a malformed request, nothing more on its connection can be trusted.
    if exchange.shared.is_draining() || matches!(reply.cause, Some(Cause::Malformed(_))) {
        client.close_after_response();
    }
    let mut body = if matches!(reply.status, 204 | 304) { Body::None } else { Body::Length(reply.body.len() as u64) };
    if let Some(cause) = reply.cause
        && is_grpc_call(exchange)
    {
        reply = Reply { status: 200, ..reply.with_body("application/grpc", "") };
        for (name, value) in &grpc::status_fields(cause) {
            reply = reply.with(name.as_str(), value.to_str().unwrap_or_default());
        }
        body = Body::None;
    }

    let mut head = client.start_head(reply.status, Reply::reason(reply.status));
    with_date(|date| head.add("Date", date));
    for (name, value) in &reply.headers {
        head.add(name, value.as_bytes());
    }
    if client.send_head(head, body).is_err() {
        return client.break_off();
    }
    let data = if Response::has_body(reply.status, exchange.method()) { reply.body.as_bytes() } else { &[] };
    exchange.record.bytes = data.len() as u64;
    send_body(client, deadline, exchange, &mut Whole { data, trailers: None }).await;
}

/// Answers `Expect: 100-continue`. The head leaves once the forwarder waits for the body.
pub fn queue_continue(client: &mut impl Client) -> Result<(), Cause> {
    let head = client.start_head(100, Reply::reason(100));
    client.send_head(head, Body::None)
}

fn is_grpc_call(exchange: &Exchange) -> bool {
    exchange.request.grpc && exchange.request.version == Version::Http2
}

async fn send_body(client: &mut impl Client, deadline: &mut Deadline, exchange: &Exchange, body: &mut impl Source) {
    let mut pump = Pump::default();
    if drive(deadline, exchange, |cx| (pump.poll(cx, body, client.io()), pump.progress)).await.is_err() {
        client.break_off();
    }
}

/// Repeats `step`, which also gives its progress, until it is done or the client stops reading.
async fn drive(
    deadline: &mut Deadline,
    exchange: &Exchange,
    mut step: impl FnMut(&mut Context<'_>) -> (Poll<Result<(), BodyError>>, u64),
) -> Result<(), BodyError> {
    deadline.restart();
    poll_fn(|cx| match step(cx) {
        (Poll::Pending, progress) if deadline.is_stalled(cx, progress, Timeouts::of(exchange).idle) => {
            Poll::Ready(Err(BodyError::Write))
        }
        (outcome, _) => outcome,
    })
    .await
}

/// A body that is all at hand.
struct Whole<'a> {
    data: &'a [u8],
    trailers: Option<HeaderMap>,
}

impl Source for Whole<'_> {
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        mut take: impl FnMut(&mut Context<'_>, &[u8]),
    ) -> Poll<Result<Flow, BodyError>> {
        take(cx, std::mem::take(&mut self.data));
        Poll::Ready(Ok(Flow::End { trailers: self.trailers.take() }))
    }
}
