//! Under `cfg(fuzzing)`, keeps a generated configuration from reading the machine's files.

use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;

/// The only directory in which files are read.
pub static SCRATCH: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::temp_dir().join(format!("berthgate-fuzz-{}", std::process::id())));

/// Refuses a path or a glob that could lead out of [`SCRATCH`]. The glob `.*` matches `..`.
pub fn confine(path: &Path) -> io::Result<()> {
    let descends = |step| matches!(step, Component::Normal(name) if !name.as_encoded_bytes().starts_with(b"."));
    let inside = path.strip_prefix(&*SCRATCH).is_ok_and(|rest| rest.components().all(descends));
    inside.then_some(()).ok_or(io::ErrorKind::PermissionDenied.into())
}
