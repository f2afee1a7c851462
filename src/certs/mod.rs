//! Certificates for TLS listeners: from files and from ACME.

pub mod acme;
mod certificate;
pub mod files;
mod store;

pub use certificate::{Certificate, new_key, serves};
pub use store::CertStore;
