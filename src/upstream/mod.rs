//! Backends: their state, the choice among them, connections to them and health checks.

mod backend;
mod breaker;
mod choice;
mod clock;
mod dial;
mod ejection;
mod feedback;
pub mod health;
pub mod http1_pool;
pub mod http2_pool;
mod idle_time;
mod lease;
mod outcome;
mod outliers;
mod pool;
mod queue;
mod revision;
mod sample;
mod select;
mod steering;
mod sticky;
mod usage;
mod window;

pub use backend::{Backend, Endpoint, State};
pub use choice::{Affinity, Choice};
pub use clock::ticks;
pub use ejection::Reason;
pub use lease::Lease;
pub use outcome::{Delivery, Failure, Outcome};
pub use pool::{Context, EndpointSet, HoldPermit, Pool};
pub use queue::{Busy, Ticket};
pub use revision::HeldRevision;
pub use sample::RequestKeys;
pub use sticky::SentCookies;
pub use usage::{StartFailure, Usage, Use};

#[cfg(test)]
mod tests;
