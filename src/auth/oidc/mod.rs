//! `oidc`: a browser's login, kept in cookies.

mod authenticator;
mod flow;
mod jar;
mod keys;
mod refresh;
mod relying_party;
mod tokens;

pub use authenticator::Authenticator;
pub use jar::COOKIE_PREFIX;
pub use relying_party::{CALLBACK, FAILED, RelyingParty, WELL_KNOWN, published};
