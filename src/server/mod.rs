//! Listeners, workers and client connections.

mod connection;
mod http1;
mod http2;
mod limits;
mod listener;
mod preamble;
mod waiter;
mod worker;

pub use listener::Ports;
#[cfg(fuzzing)]
pub use preamble::{Sniffed, proxy_header};
