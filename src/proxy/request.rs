//! One request of any protocol: it is routed, and then answered here or by a backend.

use std::net::IpAddr;

use super::codec::Client;
use super::forward::{buffer_and_forward, forward};
use super::{buffering, pingora, reply};
use crate::filters::{self, Exchange, Pending, Reply, Settled, SharedState, Stop, error_page, request_headers};
use crate::http::fields::has_token;
use crate::http::{Cause, Peer, Request, RequestHead, Version, put_field};
use crate::net::Deadline;

/// All that is needed of a request once its head has left the codec.
pub struct RoutedRequest {
    pub exchange: Exchange,
    pub action: Action,
}

pub enum Action {
    Reply(Reply),
    Forward { head: RequestHead, expects_continue: bool },
}

impl RoutedRequest {
    /// If a login needs time, await the error, and route the same request again with what that `settled`.
    pub fn new(
        shared: &'static SharedState,
        request: &Request<'_>,
        peer: &Peer,
        settled: Option<Settled>,
    ) -> Result<Self, Pending> {
        let mut exchange = Exchange::new(shared, peer.ip);
        let action = match filters::decide(&mut exchange, request, peer, settled) {
            Ok(()) => {
                let head = backend_head(&exchange, request, peer);
                exchange.forwarding.has_idempotency_key = has_idempotency_key(&exchange, &head);
                Action::Forward { head, expects_continue: expects_continue(request) }
            }
            Err(Stop::Refuse(cause)) => {
                Action::Reply(error_page::for_failure(&exchange, cause, request.header("accept")))
            }
            Err(Stop::Reply(reply)) => Action::Reply(error_page::apply(&exchange, reply, request.header("accept"))),
            Err(Stop::Later(pending)) => return Err(pending),
        };
        Ok(Self { exchange, action })
    }

    /// For a head that cannot be used.
    pub fn refused(shared: &'static SharedState, client: IpAddr, cause: Cause) -> Self {
        let exchange = Exchange::new(shared, client);
        Self { action: Action::Reply(Reply::error(&exchange, cause)), exchange }
    }

    /// Keeps it from being forwarded.
    pub fn refuse(&mut self, cause: Cause) {
        if matches!(self.action, Action::Forward { .. }) {
            self.action = Action::Reply(error_page::for_failure(&self.exchange, cause, self.action.accept()));
        }
    }

    /// The rare paths are boxed, so that the usual request does not carry the room that they need.
    pub async fn serve(&mut self, client: &mut impl Client, deadline: &mut Deadline) {
        let exchange = &mut self.exchange;
        let forwarded = match &self.action {
            Action::Reply(answer) => return Box::pin(reply::send(client, deadline, exchange, answer.clone())).await,
            Action::Forward { expects_continue: true, .. } if reply::queue_continue(client).is_err() => {
                Err(Cause::ClientClosed)
            }
            Action::Forward { head, .. } if !exchange.forwarding.express && pingora::can_serve(exchange, head) => {
                Box::pin(pingora::serve(client, deadline, exchange, head)).await
            }
            Action::Forward { head, .. } if buffering::applies(exchange, head) => {
                Box::pin(buffer_and_forward(client, deadline, exchange, head)).await
            }
            Action::Forward { head, .. } => forward(client, deadline, exchange, head, None).await,
        };
        if let Err(cause) = forwarded {
            Box::pin(reply::fail(client, deadline, exchange, cause, self.action.accept())).await;
        }
    }
}

impl Action {
    /// The request's `Accept`, which is looked for only after a failure.
    fn accept(&self) -> Option<&[u8]> {
        let Self::Forward { head, .. } = self else { return None };
        head.fields().find(|(name, _)| name.eq_ignore_ascii_case(b"accept")).map(|(_, value)| value)
    }
}

fn backend_head(exchange: &Exchange, request: &Request<'_>, peer: &Peer) -> RequestHead {
    let upgrade = exchange.forwarding.upgrade.clone();
    let goes_as_h2 = upgrade.is_none() && exchange.pool().is_some_and(|pool| pool.spec.protocol().is_h2());
    RequestHead::new(exchange.method().clone(), &exchange.forward_target(), request.body, upgrade, |text| {
        request_headers::forward(exchange, request, peer, |name, value| put_field(text, name, value));
        // gRPC servers look for this, to find out whether trailers will get through.
        if goes_as_h2 && request.values("te").any(|value| has_token(value, "trailers")) {
            put_field(text, "TE", b"trailers");
        }
    })
}

/// The head that the backend gets is what counts, since a rule may remove the key or add one.
fn has_idempotency_key(exchange: &Exchange, head: &RequestHead) -> bool {
    exchange.pool().is_some_and(|pool| pool.spec.idempotency_keys)
        && head.fields().any(|(name, value)| name.eq_ignore_ascii_case(b"idempotency-key") && !value.is_empty())
}

fn expects_continue(request: &Request<'_>) -> bool {
    !request.body.is_empty()
        && request.version != Version::Http10
        && request.values("expect").any(|value| value.eq_ignore_ascii_case(b"100-continue"))
}
