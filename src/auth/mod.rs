//! Logins at the proxy. Everything here fails closed.
//!
//! A login judges a request on the worker wherever it can: a session cookie, credentials that it has seen lately, and
//! a token whose key it has. To fetch a key, refresh a session or hash a password, it returns work that runs on the
//! control thread, so that the work ends even if its client has gone.

mod alb;
mod answer;
pub mod basic;
mod bearer;
mod credential_cache;
mod http;
mod identity;
mod jwks;
mod jwt;
mod lenient;
mod login;
mod oidc;
mod provider;
mod request;
pub mod signed_cookie;
#[cfg(test)]
mod tests;
mod verdict;

pub use answer::Answer;
pub use identity::Identity;
pub use login::{Login, Logins};
pub use oidc::{CALLBACK, COOKIE_PREFIX};
pub use request::AuthRequest;
pub use verdict::{Verdict, Work};
