//! HTTP/2, on the streams of the h2 crate.
//!
//! Pingora's `HttpSession` and `Http2Session` wrap the same streams, but cannot send or receive interim responses or a
//! request's trailers, and replace the backend's `Date`.

mod backend;
mod client;
mod io;

pub use backend::Http2Backend;
pub use client::{Http2Client, with_request};
