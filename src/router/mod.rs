//! Configuration plus inventory into routes, without I/O.
//!
//! A table never changes, and making one changes nothing. What must outlive it (backends' health, counters, rate
//! limits) is taken over from the one before, and is first written to by [`Table::activate`].

mod build;
mod claims;
pub mod endpoints;
mod exposure;
mod extension;
mod index;
mod lookalikes;
mod near_misses;
mod owners;
mod rate_limiter;
mod regex_list;
mod regex_spelling;
mod route;
mod table;
#[cfg(test)]
mod tests;

pub use build::Inputs;
pub use extension::{Extension, ExtraRoute, ExtraUpstream};
pub use index::PathForm;
pub use lookalikes::Conditions;
pub use route::{Attributes, HostAlias, Route, SignedCookie, Target, TargetChoice};
pub use table::Table;
