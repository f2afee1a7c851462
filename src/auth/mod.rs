//! Logins at the proxy. Everything here fails closed.
//!
//! A guard judges a request at once if it has seen its credentials lately. Otherwise it returns work
//! to be done first, which runs on the control thread, so that it ends even if its client has gone.

mod alb;
mod answer;
pub mod basic;
mod bearer;
mod credential_cache;
mod http;
mod identity;
mod jwt;
mod login;
mod oidc;
mod provider;
pub mod signed_cookie;
mod verdict;
mod visit;

pub use answer::Answer;
pub use identity::Identity;
pub use login::{Guard, Guards};
pub use oidc::COOKIE_PREFIX;
pub use verdict::{Verdict, Work};
pub use visit::Visit;
