//! A request must pass the guards of every route that any common reading of it leads to.

mod backends;
mod cases;
mod property;
