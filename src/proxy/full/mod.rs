//! The complete driver, pingora-proxy: gRPC, HTTP/2 uploads and backends, HTTP/1.0, chunked uploads and compression.

mod call;
mod compress;
mod fence;
mod h1;
mod hooks;
mod peer;
mod response;
mod stream;

use std::sync::Arc;

pub use crate::net::PingoraIo;
pub use h1::serve_h1;
use pingora_core::server::configuration::ServerConf;
use pingora_proxy::HttpProxy;
pub use stream::{Forward, send_reply, serve_stream};
use tokio::sync::watch;

use crate::server::worker::Worker;

/// One worker's Pingora, with its kept connections.
pub struct Pingora {
    proxy: Arc<HttpProxy<hooks::Hooks>>,
    /// Pingora's shutdown signal, never sent: berthgate drains its connections itself.
    never: (watch::Sender<bool>, watch::Receiver<bool>),
}

impl Pingora {
    fn of(worker: &'static Worker) -> &'static Self {
        worker.pingora.get_or_init(|| {
            // The policy ends the tries. The pool's size is for all backends together.
            let settings = ServerConf {
                max_retries: 1000,
                upstream_keepalive_pool_size: 4096,
                threads: 1,
                ..ServerConf::default()
            };
            let proxy = pingora_proxy::http_proxy(&Arc::new(settings), hooks::Hooks::default());
            Self { proxy: Arc::new(proxy), never: watch::channel(false) }
        })
    }
}

/// Pingora panics if it cannot read the system's roots, so that is tried once at start.
pub fn check_system_roots() -> Result<(), String> {
    pingora_core::tls::load_platform_certs_incl_env_into_store(&mut rustls::RootCertStore::empty()).map_err(|error| {
        format!("cannot read the system's CA certificates; check SSL_CERT_FILE and SSL_CERT_DIR: {error}")
    })
}
