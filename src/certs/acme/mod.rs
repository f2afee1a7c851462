//! Keeps the certificates that `acme` asks for. Every replica runs this: all serve what is in `state`, and
//! the one that holds the lease orders what is missing or due.

mod ca;
mod lease;
mod ledger;
mod manager;
mod order;
mod storage;
mod wanted;

pub use manager::manage;
pub use wanted::{Wanted, wanted};
