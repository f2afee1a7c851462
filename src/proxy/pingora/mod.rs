//! pingora-proxy as a driver, for `express: false`.
//!
//! Pingora runs the request's phases and its retry loop, and carries the request and the response. It asks the same
//! `attempts` as the forwarder, and its output passes the same `download`. Its sockets are stand-ins for the codecs,
//! because its own HTTP/1 drops trailers and its own HTTP/2 drops interim responses, so the answers would differ.

mod call;
mod driver;
mod hooks;
mod output;
mod sockets;

pub use driver::{can_serve, serve};
