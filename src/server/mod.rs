//! Listeners, workers and client connections.

pub mod connection;
mod http2;
mod preamble;
pub mod worker;

#[cfg(fuzzing)]
pub use preamble::*;
pub use worker::Ports;
