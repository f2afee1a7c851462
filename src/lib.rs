//! berthgate, a load balancer for Amazon ECS.
//!
//! The product's interface is its command line, configuration and tags. This library exports only what
//! the binary and the tests need. docs/architecture.md says which module may use which.

mod admin;
mod auth;
mod aws;
mod certs;
pub mod cli;
mod config;
mod controllers;
#[cfg(feature = "demo")]
pub mod demo;
mod discovery;
mod filters;
#[cfg(fuzzing)]
pub mod fuzz;
mod http;
mod import;
mod net;
mod proxy;
mod router;
mod server;
mod telemetry;
mod upstream;
