//! HTTP's messages: heads, framing and paths.

mod cause;
pub mod chunked;
pub mod fetch;
pub mod framing;
pub mod path;
mod request;

pub use cause::Cause;
pub use request::{Body, Peer, Request};
