//! One certificate with its key, from PEM. No message here quotes the input, which holds a key.

use std::sync::Arc;

use instant_acme::CertificateIdentifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, Der, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::extensions::{GeneralName, ParsedExtension};

use crate::config::text;
use crate::net::tls::crypto;

pub struct Certificate {
    /// In lower case.
    pub names: Vec<String>,
    /// In seconds since 1970.
    pub not_before: i64,
    pub not_after: i64,
    pub key: Arc<CertifiedKey>,
    /// How its CA knows it.
    pub id: Option<CertificateIdentifier<'static>>,
}

impl Certificate {
    /// The two may be the same text.
    pub fn parse(chain: &[u8], key: &[u8]) -> Result<Self, String> {
        let chain = pem(chain)?;
        let key = pem(key)?;
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(chain.as_bytes()).collect();
        let mut chain = chain.map_err(|_| "the PEM is damaged; export it again")?;
        if key.contains("ENCRYPTED") {
            return Err("the key is encrypted; decrypt it with `openssl pkey`".to_owned());
        }
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| "there is no private key; add it, or set `key_file`")?;
        let signer = crypto().key_provider.load_private_key(key);
        let signer = signer
            .map_err(|_| "the key is of no supported kind; use RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")?;
        if chain.is_empty() {
            return Err("there is no certificate; it needs a BEGIN CERTIFICATE block".to_owned());
        }
        // Bundles are often written with the CA first.
        let fits =
            |der: &CertificateDer<'static>| CertifiedKey::new(vec![der.clone()], signer.clone()).keys_match().is_ok();
        let leaf = chain.iter().position(fits).ok_or("the key does not match the certificate")?;
        chain[..=leaf].rotate_right(1);

        let (_, parsed) = x509_parser::parse_x509_certificate(&chain[0]).map_err(|_| "the certificate is damaged")?;
        let alternatives =
            parsed.subject_alternative_name().ok().flatten().into_iter().flat_map(|it| &it.value.general_names);
        let names = alternatives.filter_map(|name| {
            if let GeneralName::DNSName(name) = name { Some(name.to_ascii_lowercase()) } else { None }
        });
        let id = parsed.iter_extensions().find_map(|extension| match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(authority) => Some(CertificateIdentifier::new(
                Der::from_slice(authority.key_identifier.as_ref()?.0),
                Der::from_slice(parsed.raw_serial()),
            )),
            _ => None,
        });
        let names = names.collect();
        let id = id.map(CertificateIdentifier::into_owned);
        let not_before = parsed.validity().not_before.timestamp();
        let not_after = parsed.validity().not_after.timestamp();
        Ok(Self { names, not_before, not_after, key: Arc::new(CertifiedKey::new(chain, signer)), id })
    }

    /// Its wildcard if it has one, else its first name.
    pub fn name(&self) -> &str {
        self.names.iter().find(|name| name.starts_with('*')).or(self.names.first()).map_or("unnamed", String::as_str)
    }

    pub fn seconds_left(&self) -> i64 {
        self.not_after - now()
    }

    pub fn check_dates(&self) -> Result<(), String> {
        match (-self.seconds_left(), self.not_before - now()) {
            (0.., _) => {
                Err(format!("the certificate for {} expired on {}; replace it", self.name(), date(self.not_after)))
            }
            (_, 60..) => {
                Err(format!("the certificate for {} is not valid before {}", self.name(), date(self.not_before)))
            }
            _ => Ok(()),
        }
    }
}

/// Whether a certificate for `name` is valid for `host`. A wildcard stands for exactly one label.
pub fn serves(name: &str, host: &str) -> bool {
    name == host
        || name.strip_prefix("*.").is_some_and(|parent| host.split_once('.').is_some_and(|(_, rest)| rest == parent))
}

pub fn date(seconds: i64) -> String {
    let since_1970 = std::time::Duration::from_secs(seconds.clamp(0, 253_402_300_799) as u64);
    humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + since_1970).to_string()
}

/// As people save it: in any encoding, indented, or joined to the next file without a line break.
fn pem(bytes: &[u8]) -> Result<String, String> {
    let text = text::decode(bytes).map_err(|_| "it is not PEM text; convert DER or PKCS#12 with openssl")?;
    let text = text.replace('\u{feff}', "").replace("----------", "-----\n-----");
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

pub fn self_signed() -> Option<Arc<CertifiedKey>> {
    let made = rcgen::generate_simple_self_signed(["berthgate.invalid".to_owned()]).ok()?;
    Certificate::parse(made.cert.pem().as_bytes(), made.signing_key.serialize_pem().as_bytes()).ok().map(|it| it.key)
}

/// P-256, which every CA and client takes, and which signs many times faster than rcgen's default of P-384.
pub fn new_key() -> Result<rcgen::KeyPair, rcgen::Error> {
    rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

/// Seconds since 1970.
pub fn now() -> i64 {
    crate::telemetry::since_1970().as_secs() as i64
}
