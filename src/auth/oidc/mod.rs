//! `oidc`: a browser's login, kept in cookies.

mod attempts;
mod authenticator;
mod flow;
mod jar;
mod keys;
mod marker;
mod refresh;
mod relying_party;
mod returns;
mod token_answer;
mod tokens;

pub use authenticator::Authenticator;
pub use jar::COOKIE_PREFIX;
pub use relying_party::{CALLBACK, FAILED, RelyingParty, WELL_KNOWN, published};
