//! What every use of TLS in the process shares: the provider, and whom clients trust.

use std::sync::{Arc, LazyLock};

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};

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
pub fn trusted_roots(file: Option<&[CertificateDer<'static>]>) -> Arc<RootCertStore> {
    file.map_or_else(|| SYSTEM_ROOTS.clone(), |file| roots(file.to_vec()))
}

fn roots(certificates: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    Arc::new(store)
}

/// Pingora panics if it cannot read the system's roots, so that is tried once at start.
pub fn check_system_roots() -> Result<(), String> {
    pingora_core::tls::load_platform_certs_incl_env_into_store(&mut RootCertStore::empty()).map_err(|error| {
        format!("cannot read the system's CA certificates; check SSL_CERT_FILE and SSL_CERT_DIR: {error}")
    })
}
