//! Listeners and the two drivers, which move bytes and decide nothing.
//!
//! Every HTTP/1 head is parsed here, once and strictly, and rewritten as the policy says. Only then
//! does the request go to the express lane or to Pingora, so both send a backend the same head.

pub mod full;
pub mod head;
pub mod lane;

pub use full::check_system_roots;

use crate::filters::Cause;

/// How a driver leaves an HTTP/1 connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The response is complete, and another request may follow.
    Keep,
    Close,
    /// No response has begun, so the client can still be told.
    Refuse {
        cause: Cause,
        body_read: bool,
    },
}
