//! The rules that a request and its response pass, one to a file. None does I/O, and none knows a protocol.
//!
//! `chain` runs the rules for a request's head. The forwarder calls those for what goes on and what comes back.

mod access;
mod acme_challenge;
mod affinity;
mod callback;
mod chain;
pub mod compress;
mod conditions;
mod cors;
mod cors_headers;
pub mod error_page;
mod exchange;
mod guards;
mod healthz;
mod https_redirect;
mod inputs;
mod json_api;
mod location;
mod login;
mod lookalike;
mod maintenance;
pub mod max_body;
mod methods;
pub mod on_demand;
mod origin;
mod page;
mod placeholders;
mod rate_limit;
mod reply;
pub mod request_headers;
mod respond;
pub mod response_headers;
mod rewrite;
mod shared;
mod signed_cookie;
mod split;
mod stop;
mod target;
mod timeouts;
pub mod upgrade;

pub use chain::decide;
pub use conditions::unmet;
pub use exchange::Exchange;
pub use reply::Reply;
pub use shared::{Phase, SharedState};
pub use stop::{Pending, Settled, Stop};
pub use target::locate;
pub use timeouts::Timeouts;
