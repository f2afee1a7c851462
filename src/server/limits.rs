//! How long a client's connection may wait between requests, and before its first.

use std::time::Duration;

pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
pub const HEAD_TIME: Duration = Duration::from_secs(30);
/// Shorter than the 350 s for which an NLB remembers a flow.
pub const IDLE_TIME: Duration = Duration::from_secs(300);
/// At `max_connections`, this replaces the three above, so that idle and slow clients make room.
pub const CROWDED_TIME: Duration = Duration::from_secs(3);
/// At the end of a drain, for a request that may be on its way.
pub const CLOSING_TIME: Duration = Duration::from_millis(500);
