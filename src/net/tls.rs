//! What every use of TLS in the process shares: the provider, and whom clients trust.

use std::sync::{Arc, LazyLock};

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};

use crate::config::CaFile;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
    LazyLock::new(|| roots(rustls_native_certs::load_native_certs().certs));

/// The one provider of the process.
#[allow(deprecated, reason = "Pingora always links ring, and a second provider would only add build time")]
pub fn crypto() -> rustls::crypto::CryptoProvider {
    use rustls::crypto::ring::{default_provider, kx_group};
    // The cheapest first, since a client offers a share for only the first.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    rustls::crypto::CryptoProvider { kx_groups, ..default_provider() }
}

pub fn client_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto())).with_safe_default_protocol_versions();
    builder.expect("ring supports the default versions")
}

/// Those of a `ca_file`, or else the system's.
pub fn trusted_roots(file: Option<&CaFile>) -> Arc<RootCertStore> {
    file.map_or_else(|| SYSTEM_ROOTS.clone(), |file| roots(file.0.clone()))
}

fn roots(certificates: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    Arc::new(store)
}
