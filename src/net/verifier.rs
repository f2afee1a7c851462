//! Judges a backend's certificate.
//!
//! rustls follows the rules of the web's CAs. They refuse X.509 version 1, and a CA's certificate as a server's, which
//! is what `openssl req -x509` makes. Backends in a private network often have these.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, PeerMisbehaved, RootCertStore, SignatureScheme};
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;

use super::tls::{crypto, trusted_roots};

/// Whatever it trusts, the handshake must be signed by the certificate's key.
#[derive(Debug)]
pub struct BackendVerifier {
    trust: Trust,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
enum Trust {
    Any,
    Roots { roots: Arc<RootCertStore>, ca_file: Vec<CertificateDer<'static>> },
}

impl BackendVerifier {
    /// For `tls.verify: false`.
    pub fn accepting_any() -> Self {
        Self { trust: Trust::Any, algorithms: crypto().signature_verification_algorithms }
    }

    /// Trusts the certificates of a `ca_file`, or else the system's.
    pub fn trusting(ca_file: Option<&[CertificateDer<'static>]>) -> Self {
        let trust = Trust::Roots { roots: trusted_roots(ca_file), ca_file: ca_file.unwrap_or_default().to_vec() };
        Self { trust, algorithms: crypto().signature_verification_algorithms }
    }
}

impl ServerCertVerifier for BackendVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Trust::Roots { roots, ca_file } = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let by_chain = ParsedCertificate::try_from(certificate).and_then(|parsed| {
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, self.algorithms.all)?;
            verify_server_name(&parsed, name)
        });
        if let Err(error) = by_chain {
            let parsed = parse(certificate)?;
            let is_listed = ca_file.iter().any(|listed| listed == certificate);
            match (parsed.subject() == parsed.issuer(), is_listed) {
                (true, true) => check_self_signed(&parsed, name, now)?,
                // Its version or its CA flag would be named otherwise, and neither is what must be mended.
                (true, false) if !is_about_the_name(&error) => return Err(CertificateError::UnknownIssuer.into()),
                _ => return Err(error),
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(certificate).is_ok() {
            return verify_tls12_signature(message, certificate, signed, &self.algorithms);
        }
        let key = public_key(certificate)?;
        let key = webpki::RawPublicKeyEntity::try_from(&key).or(Err(CertificateError::BadEncoding))?;
        // In TLS 1.2 a scheme does not name the curve, so it may stand for several algorithms.
        let Some((_, algorithms)) = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme) else {
            return Err(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme.into());
        };
        if algorithms.iter().any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok()) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &public_key(certificate)?, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Why a handshake failed, with the likely fix.
pub fn explain(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(fault) => format!("invalid peer certificate: {}", explain_certificate(fault)),
        _ => format!("{error}; check that this port speaks TLS 1.2 or 1.3"),
    }
}

fn explain_certificate(fault: &CertificateError) -> String {
    match fault {
        CertificateError::UnknownIssuer => {
            "no trusted CA has issued it; put that CA, or a self-signed certificate itself, in `tls.ca_file`".to_owned()
        }
        CertificateError::NotValidForNameContext { expected, presented } if presented.is_empty() => {
            format!("it has no subjectAltName; issue one that names {}", expected.to_str())
        }
        CertificateError::NotValidForNameContext { expected, presented } => {
            let names: String = presented.join(", ").chars().filter(|c| !c.is_control()).take(300).collect();
            format!("it is not for {} but for {names}; set `tls.server_name`", expected.to_str())
        }
        CertificateError::Expired | CertificateError::ExpiredContext { .. } => "it has expired".to_owned(),
        CertificateError::NotValidYet | CertificateError::NotValidYetContext { .. } => "it is not valid yet".to_owned(),
        CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. } => {
            "it is not meant for a server; issue one with the extended key usage serverAuth".to_owned()
        }
        CertificateError::BadSignature => {
            "a signature does not fit its key, or an RSA key has fewer than 2048 bits".to_owned()
        }
        CertificateError::Other(other) => match other.0.downcast_ref() {
            Some(webpki::Error::UnsupportedCertVersion) => {
                "it is X.509 version 1, which has no subjectAltName; issue one that has".to_owned()
            }
            Some(webpki::Error::CaUsedAsEndEntity) => "it is a CA's; issue one without CA:TRUE".to_owned(),
            _ => fault.to_string(),
        },
        _ => fault.to_string(),
    }
}

fn is_about_the_name(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }))
}

fn parse<'a>(certificate: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, CertificateError> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).or(Err(CertificateError::BadEncoding))?;
    Ok(parsed)
}

fn public_key(certificate: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, CertificateError> {
    match ParsedCertificate::try_from(certificate) {
        Ok(parsed) => Ok(parsed.subject_public_key_info()),
        Err(_) => Ok(parse(certificate)?.public_key().raw.to_vec().into()),
    }
}

/// What is left to check of a certificate that `ca_file` holds byte for byte.
fn check_self_signed(
    certificate: &X509Certificate<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), CertificateError> {
    let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
    if now < certificate.validity().not_before.timestamp() {
        return Err(CertificateError::NotValidYet);
    }
    if now > certificate.validity().not_after.timestamp() {
        return Err(CertificateError::Expired);
    }
    let usage = certificate.extended_key_usage().or(Err(CertificateError::BadEncoding))?;
    if usage.is_some_and(|usage| !usage.value.server_auth && !usage.value.any) {
        return Err(CertificateError::InvalidPurpose);
    }
    let presented = names(certificate, name)?;
    if presented.is_empty() || presented.iter().any(|presented| fits(presented, name)) {
        return Ok(());
    }
    Err(CertificateError::NotValidForNameContext { expected: name.to_owned(), presented })
}

/// The names and addresses in `subjectAltName`. Without any, a common name counts if it is of the `wanted` kind: a host
/// name says nothing about an address, and `My Company` nothing about either.
fn names(certificate: &X509Certificate<'_>, wanted: &ServerName<'_>) -> Result<Vec<String>, CertificateError> {
    let extension = certificate.subject_alternative_name().or(Err(CertificateError::BadEncoding))?;
    let alternatives = extension.iter().flat_map(|extension| &extension.value.general_names);
    let alternatives: Vec<_> = alternatives.filter_map(host_or_address).collect();
    if !alternatives.is_empty() {
        return Ok(alternatives);
    }
    let is_comparable = |common: &&str| match ServerName::try_from(common.trim_start_matches("*.")) {
        Ok(common) => std::mem::discriminant(&common) == std::mem::discriminant(wanted),
        Err(_) => false,
    };
    let common_names = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
    Ok(common_names.filter(is_comparable).map(str::to_owned).collect())
}

fn host_or_address(name: &GeneralName<'_>) -> Option<String> {
    match *name {
        GeneralName::DNSName(host) => Some(host.to_owned()),
        GeneralName::IPAddress(&[a, b, c, d]) => Some(IpAddr::from([a, b, c, d]).to_string()),
        GeneralName::IPAddress(bytes) => Some(IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_string()),
        _ => None,
    }
}

/// A wildcard stands for exactly one label.
fn fits(presented: &str, wanted: &ServerName<'_>) -> bool {
    if let ServerName::IpAddress(address) = wanted {
        return presented.parse() == Ok(IpAddr::from(*address));
    }
    let host = wanted.to_str();
    match (presented.strip_prefix("*."), host.split_once('.')) {
        (Some(parent), Some((_, rest))) => parent.eq_ignore_ascii_case(rest),
        _ => presented.eq_ignore_ascii_case(&host),
    }
}
