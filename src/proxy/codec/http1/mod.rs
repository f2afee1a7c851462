//! HTTP/1.0 and HTTP/1.1.

mod backend;
mod client;
mod io;

pub use backend::Http1Backend;
pub use client::Http1Client;
