//! Connections to backends, plain or with TLS, for requests and for health checks.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::backend::Backend;
use crate::config::Upstream;
use crate::http::Cause;
use crate::net::Stream;
use crate::net::tls::client_builder;
use crate::net::verifier::{self, BackendVerifier};

/// How long an upstream's failed handshakes stay out of the log after one was logged.
const QUIET: Duration = Duration::from_secs(60);

/// How an upstream's backends are reached.
#[derive(Debug, Clone)]
pub struct Dialer(Option<Arc<Tls>>);

#[derive(Debug)]
struct Tls {
    upstream: String,
    config: Arc<ClientConfig>,
    last_logged: Mutex<Option<Instant>>,
}

impl Dialer {
    pub(super) fn new(upstream: &str, spec: &Upstream) -> Self {
        if !spec.protocol().is_tls() {
            return Self(None);
        }
        let verifier = if spec.tls.verify {
            BackendVerifier::trusting(spec.tls.ca_file.as_ref().map(|file| &file.0[..]))
        } else {
            BackendVerifier::accepting_any()
        };
        let builder = client_builder().dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let config = Arc::new(builder.with_no_client_auth());
        Self(Some(Arc::new(Tls { upstream: upstream.to_owned(), config, last_logged: Mutex::default() })))
    }

    /// `protocol` is what TLS asks for: `http/1.1` or `h2`.
    pub async fn connect(&self, backend: &Backend, protocol: &[u8]) -> Result<Stream, ConnectError> {
        self.open(backend, protocol).await.map_err(|error| {
            let cause = cause_of(&error, backend);
            let (Some(tls), Some(refusal)) = (&self.0, tls_error(&error)) else { return ConnectError { cause, error } };
            let reason = verifier::explain(refusal);
            tls.log_failure(backend, &reason);
            ConnectError { cause, error: io::Error::other(reason) }
        })
    }

    async fn open(&self, backend: &Backend, protocol: &[u8]) -> io::Result<Stream> {
        let tcp = TcpStream::connect(backend.address).await?;
        Stream::tune(SockRef::from(&tcp));
        let Some(tls) = &self.0 else { return Ok(Stream::Plain(tcp)) };
        let name = ServerName::try_from(backend.server_name.clone()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(tls.config.clone());
        let handshake = Box::pin(connector.with_alpn(vec![protocol.to_vec()]).connect(name, tcp));
        Ok(Stream::Tls(Box::new(handshake.await?.into())))
    }
}

impl Tls {
    fn log_failure(&self, backend: &Backend, reason: &str) {
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|last| last.elapsed() >= QUIET) {
            *last_logged = Some(Instant::now());
            tracing::warn!("{}: TLS to {} fails: {reason}", self.upstream, backend.address);
        }
    }
}

pub struct ConnectError {
    pub cause: Cause,
    pub error: io::Error,
}

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

fn cause_of(error: &io::Error, backend: &Backend) -> Cause {
    match tls_error(error) {
        Some(rustls::Error::InvalidCertificate(_)) => return Cause::BadCertificate,
        Some(_) => return Cause::BadHandshake,
        None => {}
    }
    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM)) {
        return Cause::Overloaded;
    }
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Cause::BadHandshake,
        io::ErrorKind::ConnectionRefused | io::ErrorKind::ConnectionReset => Cause::Refused,
        io::ErrorKind::TimedOut => Cause::ConnectTimeout,
        // This host has run out of ports. For IPv6 it more often means that the host has no such address at all.
        io::ErrorKind::AddrNotAvailable if backend.address.is_ipv4() => Cause::Overloaded,
        _ => Cause::Unroutable,
    }
}
