//! Pingora's hooks. Each asks what the forwarder asks, and translates.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use pingora_core::modules::http::HttpModules;
use pingora_core::upstreams::peer::{HttpPeer, HttpUpstreamRequestPolicy};
use pingora_core::{Error, ErrorType, Result};
use pingora_http::ResponseHeader;
use pingora_proxy::{FailToProxy, ProxyHttp, ProxyWarnLogContext, Session};

use super::call::{CURRENT, Call, SharedCall};
use super::output::Part;
use super::sockets::Lender;
use crate::filters::Timeouts;
use crate::http::Cause;
use crate::proxy::attempts::{self, Next, Verdict};
use crate::proxy::codec::{BackendStream, Purpose};
use crate::upstream::{Backend, Failure};

pub struct Hooks;

#[async_trait]
impl ProxyHttp for Hooks {
    type CTX = SharedCall;

    fn new_ctx(&self) -> SharedCall {
        CURRENT.get()
    }

    /// Pingora's default is its own compression.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn upstream_peer(&self, session: &mut Session, shared: &mut SharedCall) -> Result<Box<HttpPeer>> {
        session.set_read_timeout(None);
        loop {
            let next = {
                let call = &mut *shared.lock();
                attempts::next(&mut call.attempts, &mut call.exchange)
            };
            match next {
                Next::Try(backend) => return connect(shared, backend).await,
                Next::Wait(pause) => pause.pass().await,
                Next::Fail(cause) => return Err(stop(&mut shared.lock(), cause)),
            }
        }
    }

    async fn response_filter(&self, _: &mut Session, head: &mut ResponseHeader, shared: &mut SharedCall) -> Result<()> {
        // Pingora goes on with an empty head, which it writes to nobody.
        let head = std::mem::replace(head, ResponseHeader::build_no_case(head.status, None)?);
        shared.lock().output.parts.push_back(Part::Head(Box::new(head)));
        Ok(())
    }

    fn response_body_filter(
        &self,
        _: &mut Session,
        body: &mut Option<Bytes>,
        _: bool,
        shared: &mut SharedCall,
    ) -> Result<Option<Duration>> {
        shared.lock().output.parts.extend(body.take().map(Part::Data));
        Ok(None)
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        _: &mut Session,
        mut error: Box<Error>,
        shared: &mut SharedCall,
        _: bool,
    ) -> Box<Error> {
        let call = &mut *shared.lock();
        let cause = *call.failure.get_or_insert(Cause::BadResponse);
        // Once a response has begun, the driver ends the attempt, after the client has what there is of it.
        if call.output.announced.is_none()
            && let Some((_, stream)) = call.attempt.take()
        {
            return end_attempt(call, stream.fail(cause));
        }
        error.set_retry(false);
        error
    }

    /// The driver tells the client.
    async fn fail_to_proxy(&self, _: &mut Session, _: &Error, shared: &mut SharedCall) -> FailToProxy {
        shared.lock().failure.get_or_insert(Cause::BadResponse);
        FailToProxy { error_code: 0, can_reuse_downstream: false }
    }

    fn suppress_error_log(&self, _: &Session, _: &SharedCall, _: &Error) -> bool {
        true
    }

    fn suppress_proxy_warn_log(&self, _: &Session, _: &SharedCall, _: &Error, _: ProxyWarnLogContext) -> bool {
        true
    }
}

async fn connect(shared: &SharedCall, backend: Arc<Backend>) -> Result<Box<HttpPeer>> {
    let (pool, timeout) = {
        let call = &mut *shared.lock();
        let pool = call.exchange.pool().cloned().ok_or_else(|| stop(call, Cause::NoBackend))?;
        (pool, Timeouts::of(&call.exchange).connect)
    };
    let connected = BackendStream::connect(&pool, &backend, Purpose::ReplayableRequest, timeout).await;
    let call = &mut *shared.lock();
    let stream = connected.map_err(|failure| end_attempt(call, failure))?;
    let mut peer = Box::new(HttpPeer::new(backend.address, false, String::new()));
    peer.options.custom_l4 = Some(Arc::new(Lender(shared.clone())));
    peer.options.http_upstream_request_policy = HttpUpstreamRequestPolicy::preserve();
    call.attempt = Some((backend, stream));
    call.progress += 1;
    Ok(peer)
}

/// The error tells Pingora whether to try again.
fn end_attempt(call: &mut Call, failure: Failure) -> Box<Error> {
    let mut error = stop(call, failure.cause);
    if let Verdict::Retry = attempts::finish(&mut call.attempts, &call.exchange, Some(failure), true) {
        call.failure = None;
        error.set_retry(true);
    }
    error
}

fn stop(call: &mut Call, cause: Cause) -> Box<Error> {
    call.failure = Some(cause);
    Error::new(ErrorType::InternalError)
}
