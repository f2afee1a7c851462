//! The certificates in service, and the choice among them by SNI.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::version::{TLS12, TLS13};
use tokio_rustls::TlsAcceptor;

use super::certificate::{self, Certificate};
use crate::config::TlsVersion;

/// The certificates in service.
#[derive(Default)]
pub struct CertStore {
    /// By `file` and `acme`.
    sources: Mutex<BTreeMap<&'static str, Vec<Arc<Certificate>>>>,
    index: ArcSwap<Index>,
    placeholder: OnceLock<Option<Arc<CertifiedKey>>>,
    acceptor_from_tls12: OnceLock<TlsAcceptor>,
    acceptor_from_tls13: OnceLock<TlsAcceptor>,
    /// Of the ACME account's key, which is all that a replica needs to answer an HTTP-01 challenge.
    pub thumbprint: ArcSwapOption<String>,
}

#[derive(Default)]
struct Index {
    /// The latest to expire first.
    by_name: HashMap<String, Vec<Arc<Certificate>>>,
    first: Option<Arc<Certificate>>,
}

impl CertStore {
    /// Replaces all certificates from one source.
    pub fn replace(&self, source: &'static str, certificates: Vec<Arc<Certificate>>) {
        let mut sources = self.sources.lock();
        sources.insert(source, certificates);
        let mut index = Index::default();
        // In reverse, so that files come before ACME.
        for certificate in sources.values().rev().flatten() {
            index.first.get_or_insert_with(|| certificate.clone());
            certificate
                .names
                .iter()
                .for_each(|name| index.by_name.entry(name.clone()).or_default().push(certificate.clone()));
        }
        index.by_name.values_mut().for_each(|equals| equals.sort_by_key(|it| std::cmp::Reverse(it.not_after)));
        self.index.store(Arc::new(index));
    }

    /// Each certificate with its source.
    pub fn all(&self) -> Vec<(&'static str, Arc<Certificate>)> {
        let sources = self.sources.lock();
        sources.iter().flat_map(|(source, all)| all.iter().map(|it| (*source, it.clone()))).collect()
    }

    pub fn has_loaded(&self, source: &str) -> bool {
        self.sources.lock().contains_key(source)
    }

    pub fn acceptor(&'static self, oldest: TlsVersion) -> &'static TlsAcceptor {
        let (acceptor, versions): (_, &[_]) = match oldest {
            TlsVersion::Tls12 => (&self.acceptor_from_tls12, &[&TLS13, &TLS12]),
            TlsVersion::Tls13 => (&self.acceptor_from_tls13, &[&TLS13]),
        };
        acceptor.get_or_init(|| {
            let builder = ServerConfig::builder_with_provider(Arc::new(crate::net::tls::crypto()));
            let builder = builder.with_protocol_versions(versions).expect("ring supports both versions");
            let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(Resolver(self)));
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            // Tickets let any number of clients resume, where the default cache holds 256.
            config.ticketer = rustls::crypto::ring::Ticketer::new().unwrap_or(config.ticketer);
            Arc::new(config).into()
        })
    }
}

struct Resolver(&'static CertStore);

impl std::fmt::Debug for Resolver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Resolver")
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let index = self.0.index.load();
        let name = hello.server_name().unwrap_or_default().trim_end_matches('.');
        let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}")).unwrap_or_default();
        let named = [name, &wildcard].into_iter().filter_map(|key| index.by_name.get(key)).flatten();
        let usable = named.filter(|it| it.key.key.choose_scheme(hello.signature_schemes()).is_some());
        let chosen = usable.min_by_key(|it| it.seconds_left() <= 0).or(index.first.as_ref());
        // Before the first order, the NLB's HTTPS health check must pass, or the CA's check never gets here.
        chosen.map(|it| it.key.clone()).or_else(|| self.0.placeholder.get_or_init(certificate::self_signed).clone())
    }
}
