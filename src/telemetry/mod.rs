//! Metrics, logs and problems. Nothing here can block a request.

mod access;
mod access_file;
pub mod advice;
pub mod metrics;
mod per_worker;
pub mod problems;
mod series;
mod sink;

use std::sync::LazyLock;
use std::time::Duration;

pub use access::{Entry, write_ip};
pub use per_worker::PerWorker;
pub use problems::Problem;
pub use series::{BOUNDS, Series};
pub use sink::Sink;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// One JSON object for each request.
pub static ACCESS_LOG: LazyLock<Sink> = LazyLock::new(|| Sink::new("access"));
static DIAGNOSTICS: LazyLock<Sink> = LazyLock::new(|| Sink::new("diagnostics"));

/// Sends berthgate's own messages to standard error.
///
/// Libraries stay silent: Pingora's messages hold query strings, and the SDK's hold key ids.
pub fn start(level: Level) {
    DIAGNOSTICS.direct(sink::Output::standard(std::io::stderr()));
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(|| &*DIAGNOSTICS);
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target("berthgate", level)).init();
}

/// Opens the access log: `stdout`, `none` or a path. Opening it again follows a rotated file.
pub async fn open_access_log(target: &str) -> std::io::Result<()> {
    access_file::open(&ACCESS_LOG, target).await
}

/// Gives both logs a moment to be written, before the process exits.
pub fn flush() {
    ACCESS_LOG.flush(Duration::from_millis(500));
    DIAGNOSTICS.flush(Duration::from_millis(500));
}

/// The wall clock.
pub fn since_1970() -> Duration {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The wall clock, in whole seconds.
pub fn unix_seconds() -> u64 {
    since_1970().as_secs()
}
