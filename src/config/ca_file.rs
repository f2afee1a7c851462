//! A file of CA certificates, which is read while the configuration is typed.

use std::cell::RefCell;
use std::collections::HashMap;
use std::str::FromStr;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::text;
use super::values::from_text;

pub(super) type Outcomes = HashMap<String, Result<CaFile, String>>;

thread_local! {
    /// By path, what the load that is under way has read. serde has no way to pass this down.
    static READ: RefCell<Option<Outcomes>> = const { RefCell::new(None) };
}

/// The certificates of a PEM file.
#[derive(Debug, Clone, PartialEq)]
pub struct CaFile(pub Arc<[CertificateDer<'static>]>);

from_text!(CaFile "string");

/// Runs `load`, during which no CA file is read twice. Also gives what it has read.
///
/// A key is typed once for each upstream that inherits it, and again in the search for further faults. But a pipe gives
/// its content only once, and each try at a silent one takes the whole timeout.
pub(super) fn reading_each_once<T>(load: impl FnOnce() -> T) -> (T, Outcomes) {
    let _forget = Forget;
    READ.set(Some(Outcomes::new()));
    let loaded = load();
    (loaded, READ.take().unwrap_or_default())
}

/// Runs `work` with what a load has read. `defaults` is typed again on the control thread, which must not wait for a file.
pub(super) fn remembering<T>(outcomes: &Outcomes, work: impl FnOnce() -> T) -> T {
    if READ.with_borrow(Option::is_some) {
        return work();
    }
    let _forget = Forget;
    READ.set(Some(outcomes.clone()));
    work()
}

struct Forget;

impl Drop for Forget {
    fn drop(&mut self) {
        READ.set(None);
    }
}

impl FromStr for CaFile {
    type Err = String;

    fn from_str(path: &str) -> Result<Self, String> {
        READ.with_borrow_mut(|outcomes| match outcomes {
            Some(outcomes) => outcomes.entry(path.to_owned()).or_insert_with(|| read(path)).clone(),
            None => read(path),
        })
    }
}

fn read(path: &str) -> Result<CaFile, String> {
    let bytes = text::read(path).map_err(|error| format!("cannot read `{path}`: {error}"))?;
    let pem = text::decode(&bytes).map_err(|fault| format!("`{path}` is not PEM: {fault}"))?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|error| format!("`{path}` is not valid PEM: {error}"))?;
    match rustls::RootCertStore::empty().add_parsable_certificates(certificates.iter().cloned()) {
        (1.., 0) => Ok(CaFile(certificates.into())),
        (_, 0) => Err(format!("`{path}` holds no certificate; it needs a BEGIN CERTIFICATE block")),
        _ => Err(format!("`{path}` holds a broken certificate")),
    }
}
