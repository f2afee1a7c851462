//! YAML and tags into the same typed values, and every message about a faulty one.

mod auth;
mod checks;
mod de;
mod fault;
mod headers;
mod https;
mod listener;
mod load;
mod model;
pub mod node;
mod previews;
mod route;
#[cfg(fuzzing)]
pub mod sandbox;
mod schema;
mod secret;
pub mod tags;
mod task_hosts;
mod template;
pub mod text;
mod upgrade;
mod upstream;
mod validate;
mod values;
pub mod yaml;

pub use auth::*;
pub use fault::{Fault, suggest};
pub use headers::*;
pub use https::*;
pub use listener::*;
pub use load::{Overrides, load};
pub use model::*;
pub use previews::*;
pub use route::*;
pub use schema::schema;
pub use secret::{ManagedSecret, Secret};
pub use task_hosts::*;
pub use template::{Input, Piece, Template};
pub use upstream::*;
pub use validate::FRAMING;
pub use values::*;

#[cfg(test)]
mod tests;
