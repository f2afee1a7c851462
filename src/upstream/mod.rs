//! Backends: their state, the choice among them, connections to them and health checks.

mod backend;
mod breaker;
mod clock;
mod dial;
pub mod health;
pub mod http1_pool;
pub mod http2_pool;
mod outcome;
mod pool;
mod revision;
mod select;
mod sticky;
mod usage;

pub use backend::{Backend, Endpoint, State};
pub use clock::ticks;
pub use outcome::{Delivery, Failure, Outcome};
pub use pool::{Context, EndpointSet, Lease, Pool, QueuePermit};
pub use revision::HeldRevision;
pub use select::{Affinity, Choice};
pub use sticky::SentCookies;
pub use usage::{StartFailure, Usage, Use};

#[cfg(test)]
mod tests;
