//! What the targets in `fuzz/` may reach. Only `cargo fuzz` builds this.

use std::sync::Arc;

use ring::hmac;

pub use crate::config::sandbox::SCRATCH;
pub use crate::config::{Config, Fault, Piece, Route, Template, Upstream, tags, yaml};
pub use crate::filters::SharedState;
pub use crate::http::{Cause, Framing, Peer, RequestHead, parse, path, readings};
pub use crate::import::{MirageFlags, mirage, nginx};
pub use crate::net::buffer::Buffer;
pub use crate::proxy::fuzz::{Passed, pass_head};
pub use crate::proxy::{Action, RoutedRequest};
use crate::router::Inputs;
pub use crate::server::{Sniffed, proxy_header};
use crate::upstream::Context;

/// Loads a file with no flags and no variables. Not inlined, so that it is compiled once for all targets.
#[inline(never)]
pub fn load(bytes: &[u8]) -> Result<Config, Fault> {
    crate::config::load(bytes, &Default::default(), &|_| None)
}

/// A ready state with the routes of `config`, and no listener, discovery or health check.
#[inline(never)]
pub fn ready_state(config: Config) -> &'static SharedState {
    let mut shared = SharedState::default();
    *shared.ready.get_mut() = true;
    let table = shared.table.load().next(&Inputs {
        config: &Arc::new(config),
        inventory: &Default::default(),
        filter: &Default::default(),
        context: &Context { zone: None, sticky_key: hmac::Key::new(hmac::HMAC_SHA256, b"") },
        restored: &Default::default(),
        extensions: &[],
    });
    table.activate(&Default::default());
    shared.table.store(Arc::new(table));
    Box::leak(Box::new(shared))
}
