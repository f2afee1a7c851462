//! Serves one request: with an answer of berthgate's own, or by forwarding it to a backend.
//!
//! `request` is where it begins, and `forward` holds the retry loop. docs/architecture.md follows a request through.

mod attempts;
mod buffering;
pub mod codec;
mod download;
mod forward;
#[cfg(fuzzing)]
pub mod fuzz;
mod grpc;
mod pingora;
mod pump;
mod reply;
mod request;
mod spool;
mod stall;
mod tunnel;
mod upload;

#[cfg(fuzzing)]
pub use request::Action;
pub use request::RoutedRequest;
