//! Values that may be too large for one cookie.
//!
//! `NAME.0` holds the format's version, the count of pieces and the first piece: `1.2.…`. `NAME.1` holds the next.

use std::borrow::Cow;

use crate::auth::AuthRequest;
use crate::config::Scheme;

/// Every cookie of a login starts with this, and no backend gets one.
pub const COOKIE_PREFIX: &str = "berthgate-auth-";
/// A browser keeps 4,096 bytes of a name and a value.
const PIECE: usize = 3900;
const MOST_PIECES: usize = 8;

/// Where a browser sends a cookie back to.
#[derive(Clone)]
pub struct Jar {
    attributes: String,
}

impl Jar {
    pub fn new(scheme: Scheme, domain: Option<&str>) -> Self {
        let domain = domain.map(|domain| format!("; Domain={domain}")).unwrap_or_default();
        Self {
            attributes: format!(
                "HttpOnly; SameSite=Lax{domain}{}",
                if scheme == Scheme::Https { "; Secure" } else { "" }
            ),
        }
    }

    /// The `Set-Cookie` values; `None` if it is too large.
    pub fn put(&self, name: &str, path: &str, sealed: &str, max_age: u64) -> Option<Vec<String>> {
        let count = Some(sealed.len().div_ceil(PIECE)).filter(|count| *count <= MOST_PIECES)?;
        let pieces = (0..count).map(|at| {
            let mark = if at == 0 { format!("1.{count}.") } else { String::new() };
            let piece = &sealed[at * PIECE..sealed.len().min((at + 1) * PIECE)];
            format!("{name}.{at}={mark}{piece}; Path={path}; Max-Age={max_age}; {}", self.attributes)
        });
        Some(pieces.collect())
    }

    /// Removes the pieces from `kept` on that the request came with.
    pub fn clear(&self, name: &str, path: &str, sent: usize, kept: usize) -> impl Iterator<Item = String> {
        (kept..sent).map(move |at| format!("{name}.{at}=; Path={path}; Max-Age=0; {}", self.attributes))
    }
}

/// A value, and how many cookies of its name were sent.
pub fn take<'a>(request: &AuthRequest<'a>, name: &str) -> (Option<Cow<'a, [u8]>>, usize) {
    let mut pieces = [None; MOST_PIECES];
    for (key, value) in request.cookies() {
        if let Some([b'.', at @ b'0'..=b'7']) = key.strip_prefix(name.as_bytes()) {
            pieces[usize::from(at - b'0')].get_or_insert(value);
        }
    }
    let value = match pieces[0] {
        Some([b'1', b'.', b'1', b'.', only @ ..]) => Some(only.into()),
        Some([b'1', b'.', count @ b'2'..=b'8', b'.', first @ ..]) => {
            let all: Option<Vec<_>> =
                [Some(first)].into_iter().chain(pieces[1..usize::from(count - b'0')].iter().copied()).collect();
            all.map(|all| all.concat().into())
        }
        _ => None,
    };
    (value, pieces.iter().rposition(Option::is_some).map_or(0, |last| last + 1))
}
