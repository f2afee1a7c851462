//! Pingora's hooks. Each asks the policy, and translates.

use std::io::ErrorKind;
use std::os::fd::{AsFd, RawFd};

use async_trait::async_trait;
use bytes::Bytes;
use pingora_core::modules::http::HttpModules;
use pingora_core::protocols::Digest;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorSource, ErrorType, Result, RetryType};
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{FailToProxy, ProxyHttp, ProxyWarnLogContext, Session};

use super::call::{Attempt, CURRENT, Shared, Version};
use super::peer::Peers;
use super::{response, stream};
use crate::filters::{Cause, Delivery, Failure, Next};
use crate::http::framing;
use crate::net::sys;
use crate::proxy::lane;

#[derive(Default)]
pub struct Hooks {
    peers: Peers,
}

#[async_trait]
impl ProxyHttp for Hooks {
    type CTX = Shared;

    fn new_ctx(&self) -> Shared {
        CURRENT.get()
    }

    fn init_downstream_modules(&self, modules: &mut HttpModules) {
        modules.add_module(Box::new(response::Builder));
    }

    async fn upstream_peer(&self, session: &mut Session, shared: &mut Shared) -> Result<Box<HttpPeer>> {
        session.set_read_timeout(None);
        loop {
            let (pool, patience) = {
                let call = &mut *shared.lock();
                session.set_ignore_info_resp(call.client == Version::Http10);
                match call.exchange.next_backend() {
                    Next::Try(backend) => return self.peers.peer(&backend, call).ok_or_else(stop),
                    Next::Wait(pool, patience) => (pool, patience),
                    Next::Fail(cause) => {
                        call.failure = Some(cause);
                        return Err(stop());
                    }
                }
            };
            pool.freed(patience).await;
        }
    }

    async fn connected_to_upstream(
        &self,
        _: &mut Session,
        reused: bool,
        peer: &HttpPeer,
        socket: RawFd,
        _: Option<&Digest>,
        shared: &mut Shared,
    ) -> Result<()> {
        let call = &mut *shared.lock();
        let once = !call.exchange.method().is_idempotent();
        let needed = peer.options.alpn.get_max_http_version() == 1 && (once || call.client == Version::Http2);
        let socket = needed.then(|| sys::duplicate(socket)).flatten();
        let acknowledged = socket.as_ref().filter(|_| once).and_then(|socket| sys::bytes_acknowledged(socket.as_fd()));
        (call.attempt, call.uploaded, call.moves) = (Some(Attempt { reused, socket, acknowledged }), 0, call.moves + 1);
        Ok(())
    }

    async fn upstream_request_filter(
        &self,
        _: &mut Session,
        head: &mut RequestHeader,
        shared: &mut Shared,
    ) -> Result<()> {
        for (name, value) in framing::fields(&shared.lock().fields) {
            head.append_header(name, http::HeaderValue::from_maybe_shared(value).map_err(|_| stop())?)?;
        }
        Ok(())
    }

    async fn request_body_filter(
        &self,
        _: &mut Session,
        body: &mut Option<Bytes>,
        end: bool,
        shared: &mut Shared,
    ) -> Result<()> {
        let call = &mut *shared.lock();
        call.uploaded += body.as_ref().map_or(0, |body| body.len() as u64);
        (call.uploading, call.moves) = (!end, call.moves + 1);
        if call.exchange.limits().body.is_some_and(|limit| call.uploaded > limit) {
            call.failure = Some(Cause::BodyTooLarge);
            return Err(stop());
        }
        Ok(())
    }

    /// Pingora writes `Connection` from its own state, which no module can reach.
    async fn response_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        shared: &mut Shared,
    ) -> Result<()> {
        let call = shared.lock();
        let sized = head.headers.contains_key(http::header::CONTENT_LENGTH) && !call.exchange.compresses();
        let unframed = call.client == Version::Http10 && !sized;
        if !call.keep_alive || call.exchange.is_last() || unframed {
            session.set_keepalive(None);
        }
        Ok(())
    }

    fn fail_to_connect(
        &self,
        session: &mut Session,
        peer: &HttpPeer,
        shared: &mut Shared,
        error: Box<Error>,
    ) -> Box<Error> {
        let ipv4 = peer._address.as_inet().is_some_and(std::net::SocketAddr::is_ipv4);
        let cause = match error.root_etype() {
            _ if io_error(&error).is_some_and(|error| lane::is_exhaustion(error, ipv4)) => Cause::Overloaded,
            ErrorType::ConnectRefused => Cause::Refused,
            ErrorType::ConnectTimedout | ErrorType::TLSHandshakeTimedout => Cause::ConnectTimeout,
            _ if error.to_string().contains("invalid peer certificate") => Cause::BadCertificate,
            ErrorType::InvalidCert => Cause::BadCertificate,
            ErrorType::TLSHandshakeFailure | ErrorType::HandshakeError | ErrorType::H2Error => Cause::BadHandshake,
            _ if io_error(&error).is_some_and(|error| error.kind() == ErrorKind::ConnectionReset) => Cause::Refused,
            _ => Cause::Unroutable,
        };
        let repeatable = !session.retry_buffer_truncated();
        judge(shared, error, Failure { cause, delivery: Delivery::NotConnected, reused: false, repeatable })
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        mut error: Box<Error>,
        shared: &mut Shared,
        _: bool,
    ) -> Box<Error> {
        let mut call = shared.lock();
        let attempt = call.attempt.take();
        if call.failure.is_some() || error.esource == ErrorSource::Downstream {
            let refused = error.etype == ErrorType::InvalidHTTPHeader;
            call.failure.get_or_insert(if refused {
                Cause::Malformed("the request is not valid")
            } else {
                Cause::ClientClosed
            });
            error.set_retry(false);
            return error;
        }
        let cause = match error.etype {
            ErrorType::ReadTimedout | ErrorType::WriteTimedout => Cause::ResponseTimeout,
            ErrorType::ConnectionClosed | ErrorType::ReadError | ErrorType::WriteError | ErrorType::H2Error => {
                if call.exchange.has_responded() { Cause::Incomplete } else { Cause::Terminated }
            }
            _ => Cause::BadResponse,
        };
        drop(call);
        let delivery = if is_unread(&error, attempt.as_ref()) { Delivery::Unread } else { Delivery::Unknown };
        let (reused, repeatable) = (attempt.is_some_and(|attempt| attempt.reused), !session.retry_buffer_truncated());
        judge(shared, error, Failure { cause, delivery, reused, repeatable })
    }

    /// An HTTP/1 client is told by its connection's own loop, which can keep it open.
    async fn fail_to_proxy(&self, session: &mut Session, _: &Error, shared: &mut Shared) -> FailToProxy {
        let reply = {
            let call = &mut *shared.lock();
            let cause = *call.failure.get_or_insert(Cause::BadResponse);
            let can_tell =
                call.client == Version::Http2 && !call.exchange.has_responded() && cause != Cause::ClientClosed;
            can_tell.then(|| (call.exchange.refuse(cause), call.exchange.grpc))
        };
        if let Some((reply, grpc)) = reply {
            stream::send_reply(&mut session.downstream_session, reply, grpc).await;
        }
        FailToProxy { error_code: 0, can_reuse_downstream: false }
    }

    fn suppress_error_log(&self, _: &Session, _: &Shared, _: &Error) -> bool {
        true
    }

    fn suppress_proxy_warn_log(&self, _: &Session, _: &Shared, _: &Error, _: ProxyWarnLogContext) -> bool {
        true
    }
}

/// Makes Pingora stop. The cause is in the call.
pub fn stop() -> Box<Error> {
    Error::new(ErrorType::InternalError)
}

fn judge(shared: &Shared, mut error: Box<Error>, failure: Failure) -> Box<Error> {
    let call = &mut *shared.lock();
    let again = call.exchange.failed(failure);
    call.failure = (!again).then_some(failure.cause);
    error.set_retry(again);
    error
}

/// HTTP/2 says so itself, by REFUSED_STREAM or GOAWAY. For HTTP/1 the proof is the express lane's.
fn is_unread(error: &Error, attempt: Option<&Attempt>) -> bool {
    if error.etype == ErrorType::H2Error {
        let never_sent = error.context.as_ref().is_some_and(|context| context.as_str() == "while sending request");
        return never_sent || error.retry == RetryType::Decided(true);
    }
    let orderly = error.etype == ErrorType::ConnectionClosed
        || io_error(error).is_some_and(|error| error.kind() == ErrorKind::BrokenPipe);
    let counts =
        attempt.and_then(|attempt| attempt.acknowledged.zip(sys::bytes_acknowledged(attempt.socket.as_ref()?.as_fd())));
    orderly && counts.is_some_and(|(before, now)| before == now)
}

fn io_error(error: &Error) -> Option<&std::io::Error> {
    error.root_cause().downcast_ref()
}
