//! The admin port. It runs on the control thread, so a scrape never takes time from traffic.

mod access;
mod context;
mod dashboard;
mod explain;
mod metrics;
mod server;
mod stats;
pub mod view;

pub use context::Admin;
pub use explain::Explanation;
