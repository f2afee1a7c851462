//! What the targets in `fuzz/` may reach. Only `cargo fuzz` builds this.

use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, LazyLock};

use ring::hmac;

pub use crate::config::{Config, Fault, Piece, Route, Template, Upstream, tags, yaml};
pub use crate::filters::{Peer, SharedState};
pub use crate::http::path;
pub use crate::import::{MirageFlags, mirage, nginx};
pub use crate::proxy::{Buffer, Found, Framing, Response, RoutedRequest, ends_head, proxy_header};
use crate::router::Inputs;
use crate::upstream::Context;

/// The only directory in which files are read.
pub static SCRATCH: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::temp_dir().join(format!("berthgate-fuzz-{}", std::process::id())));

/// Refuses a path or a glob that could lead out of [`SCRATCH`]. The glob `.*` matches `..`.
pub(crate) fn confine(path: &Path) -> io::Result<()> {
    let descends = |step| matches!(step, Component::Normal(name) if !name.as_encoded_bytes().starts_with(b"."));
    let inside = path.strip_prefix(&*SCRATCH).is_ok_and(|rest| rest.components().all(descends));
    inside.then_some(()).ok_or(io::ErrorKind::PermissionDenied.into())
}

/// Loads a file with no flags and no variables. Not inlined, so that it is compiled once for all targets.
#[inline(never)]
pub fn load(bytes: &[u8]) -> Result<Config, Fault> {
    crate::config::load(bytes, &Default::default(), &|_| None)
}

/// A ready state with the routes of `config`, and no listener, discovery or health check.
#[inline(never)]
pub fn gate(config: Config) -> &'static SharedState {
    let mut shared = SharedState::default();
    *gate.ready.get_mut() = true;
    let table = shared.table.load().next(&Inputs {
        config: &Arc::new(config),
        inventory: &Default::default(),
        filter: &Default::default(),
        context: &Context { zone: None, sticky_key: hmac::Key::new(hmac::HMAC_SHA256, b"") },
        restored: &Default::default(),
        door: None,
    });
    shared.table.store(Arc::new(table));
    Box::leak(Box::new(shared))
}
