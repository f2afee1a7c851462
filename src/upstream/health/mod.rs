//! `health_check`: asks each backend whether it is well.

mod check;
mod schedule;
mod socket;

pub use schedule::Checks;
