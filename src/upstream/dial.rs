//! Connections to backends, plain or with TLS, for requests and for health checks.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::backend::Backend;
use crate::config::Upstream;
use crate::http::Cause;
use crate::net::Stream;
use crate::net::tls::{client_builder, crypto, trusted_roots};

/// How an upstream's backends are reached.
#[derive(Debug, Clone)]
pub struct Dialer(Option<Arc<ClientConfig>>);

impl Dialer {
    pub(super) fn new(spec: &Upstream) -> Self {
        Self(spec.protocol().is_tls().then(|| {
            let (builder, algorithms) = (client_builder(), crypto().signature_verification_algorithms);
            let builder = match &spec.tls.ca_file {
                _ if !spec.tls.verify => {
                    builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyCertificate(algorithms)))
                }
                file => builder.with_root_certificates(trusted_roots(file.as_ref().map(|file| &file.0[..]))),
            };
            Arc::new(builder.with_no_client_auth())
        }))
    }

    /// `protocol` is what TLS asks for: `http/1.1` or `h2`.
    pub async fn connect(&self, backend: &Backend, protocol: &[u8]) -> Result<Stream, ConnectError> {
        self.open(backend, protocol).await.map_err(|error| ConnectError { cause: cause_of(&error, backend), error })
    }

    async fn open(&self, backend: &Backend, protocol: &[u8]) -> io::Result<Stream> {
        let tcp = TcpStream::connect(backend.address).await?;
        Stream::tune(SockRef::from(&tcp));
        let Some(config) = &self.0 else { return Ok(Stream::Plain(tcp)) };
        let name = ServerName::try_from(backend.server_name.clone()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(config.clone());
        let handshake = Box::pin(connector.with_alpn(vec![protocol.to_vec()]).connect(name, tcp));
        Ok(Stream::Tls(Box::new(handshake.await?.into())))
    }
}

pub struct ConnectError {
    pub cause: Cause,
    pub error: io::Error,
}

fn cause_of(error: &io::Error, backend: &Backend) -> Cause {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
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

/// For `tls.verify: false`. The handshake must still be signed by the certificate's key.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
