//! Keeps the certificates that `acme` asks for. Every replica runs this: all serve what is in `state`, and
//! the one that holds the lease orders what is missing or due.

mod ca;
mod lease;
mod ledger;
mod manager;
mod order;
mod vault;
mod wanted;

pub use manager::keep;
pub use wanted::{Wanted, wanted};
