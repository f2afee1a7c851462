//! Loops that watch what discovery finds, and act on it in AWS.

pub mod dns_records;
mod keyed_mutex;
pub mod previews;
pub mod rollouts;
pub mod wake;
