//! AWS clients, call counting, pacing, secrets and the `state` store.
//!
//! ECS and Cloud Map go through their SDKs. The few calls to other services are signed here, since
//! each further SDK would add minutes to the build.

mod client;
mod cloudwatch;
mod document;
mod ec2;
mod error;
mod metadata;
mod pace;
mod queue;
mod route53;
mod secrets;
mod settings;
mod signed;
mod store;
#[cfg(all(test, feature = "demo"))]
mod tests;

pub use client::{Aws, Clients};
pub use cloudwatch::{Counter, LogStream};
pub use document::Document;
pub use error::{Error, Kind};
pub use metadata::own_task;
pub use queue::{Queue, prefix as queue_prefix};
pub use route53::{RecordSet, Zone};
pub use store::Object;
