//! A backend, as Pingora wants to be told of it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pingora_core::protocols::{ALPN, TcpKeepalive};
use pingora_core::upstreams::peer::{HttpPeer, HttpUpstreamRequestPolicy};
use pingora_core::utils::tls::{WrappedX509, parse_x509};
use rustls::pki_types::CertificateDer;

use super::call::{Call, Version};
use crate::net::Stream;
use crate::proxy::lane::IDLE_TIME;
use crate::upstream::Backend;

/// Pingora needs a root even where it verifies nothing, and an image may have none. This one's key was
/// never kept.
const NOBODY: CertificateDer<'static> = CertificateDer::from_slice(include_bytes!("nobody.der"));

type Roots = Arc<[WrappedX509]>;

/// Remembers parsed `ca_file`s.
#[derive(Default)]
pub struct Peers(Mutex<Vec<(Vec<CertificateDer<'static>>, Roots)>>);

impl Peers {
    pub fn peer(&self, backend: &Backend, call: &Call) -> Option<Box<HttpPeer>> {
        let (spec, limits) = (&call.exchange.pool()?.spec, call.exchange.limits());
        let (tls, h2) = (spec.protocol().is_tls(), spec.protocol().is_h2());
        let mut peer = Box::new(HttpPeer::new(
            backend.address,
            tls,
            if tls { backend.server_name.clone() } else { String::new() },
        ));
        // A backend gets a new id when its task or its TLS settings change, which Pingora's own key would miss.
        peer.group_key = backend.id;
        let options = &mut peer.options;
        options.http_upstream_request_policy = HttpUpstreamRequestPolicy::preserve();
        options.connection_timeout = Some(limits.connect);
        options.total_connection_timeout = Some(limits.connect);
        options.write_timeout = (call.uploading || call.uploaded > 0).then_some(limits.idle);
        options.idle_timeout = Some(IDLE_TIME);
        options.tcp_keepalive = Some(TcpKeepalive {
            idle: Stream::PROBE_AFTER,
            interval: Duration::from_secs(10),
            count: 6,
            #[cfg(target_os = "linux")]
            user_timeout: Duration::ZERO,
        });
        if tls {
            (options.verify_cert, options.verify_hostname) = (spec.tls.verify, spec.tls.verify);
            options.ca = match &spec.tls.ca_file {
                _ if !spec.tls.verify => Some(self.roots(&[NOBODY])),
                file => file.as_ref().map(|file| self.roots(&file.0)),
            };
        }
        if h2 {
            options.alpn = ALPN::H2;
            options.max_h2_streams = 100;
            options.h2_stream_window_size = Some(1 << 20);
            // Between two HTTP/2 sides the watchdog can only reset the stream, where this timeout gives a 504.
            // It limits silence in the body too, so it is left out where the route allows that to be longer.
            let fits = call.client == Version::Http2 && !call.open_ended && !call.exchange.sets_longer_idle();
            options.read_timeout = fits.then_some(limits.response);
        }
        Some(peer)
    }

    fn roots(&self, certificates: &[CertificateDer<'static>]) -> Roots {
        let mut known = self.0.lock();
        if let Some((_, roots)) = known.iter().find(|(same, _)| same == certificates) {
            return roots.clone();
        }
        let roots: Roots = certificates.iter().map(|der| WrappedX509::new(der.to_vec(), parse_x509)).collect();
        known.truncate(63);
        known.insert(0, (certificates.to_vec(), roots.clone()));
        roots
    }
}
