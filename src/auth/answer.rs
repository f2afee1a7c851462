//! What a login says to a request that it does not let through.

/// A response that takes the place of the backend's.
pub enum Answer {
    Redirect {
        to: String,
        cookies: Vec<String>,
    },
    Page {
        kind: &'static str,
        body: String,
    },
    /// With the `WWW-Authenticate` value, if there is a scheme to name.
    Unauthorized(&'static str, Option<String>),
    Forbidden(&'static str),
    NotFound,
    Unavailable(&'static str),
    /// Another answer, with these `Set-Cookie` values.
    WithCookies(Box<Answer>, Vec<String>),
}
