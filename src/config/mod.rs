//! YAML and tags into the same typed values, and every message about a faulty one.

mod auth;
mod ca_file;
mod checks;
mod cors;
mod de;
mod error_pages;
mod fault;
mod headers;
mod https;
mod invisible;
mod listener;
mod load;
mod model;
mod modifiers;
pub mod node;
mod owners;
mod previews;
mod recover;
mod route;
#[cfg(fuzzing)]
pub mod sandbox;
mod schema;
mod secret;
mod settle;
mod tag_keys;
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
pub use ca_file::CaFile;
pub use cors::Cors;
pub use error_pages::{ErrorPage, Maintenance, PageFiles};
pub use fault::{Fault, shorten, suggest};
pub use headers::*;
pub use https::*;
pub use listener::*;
pub use load::{Overrides, is_blank, load};
pub use model::*;
pub use modifiers::{nginx_bytes, nginx_millis};
pub use owners::{Owners, ServiceKind, ServicePattern};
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
