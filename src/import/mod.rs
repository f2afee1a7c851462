//! Other proxies' configurations, turned into berthgate's.

mod mirage;
mod nginx;
mod notes;
mod yaml;

pub use mirage::{Flags as MirageFlags, import as mirage};
pub use nginx::import as nginx;
