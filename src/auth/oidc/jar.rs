//! Values that may be too large for one cookie.
//!
//! `NAME.0` holds the format's version, the count of pieces and the first piece: `1.2.…`. `NAME.1` holds the next.
//!
//! A browser keeps a cookie for each domain that it was set for, and sends them all without saying which is which. So
//! after a change of `cookie_domain`, each name can come twice.

use std::net::IpAddr;

use crate::auth::AuthRequest;
use crate::config::Scheme;

/// Every cookie of a login starts with this, and no backend gets one.
pub const COOKIE_PREFIX: &str = "berthgate-auth-";
/// A browser keeps 4,096 bytes of a name and a value.
const PIECE: usize = 3900;
const MOST_PIECES: usize = 8;
/// Anyone can send many cookies of one name, and each way to join them costs a decryption.
const MOST_VALUES: usize = 16;
const MOST_DOMAINS: usize = 8;

/// Where a browser sends a cookie back to.
#[derive(Clone)]
pub struct Jar {
    host: String,
    domain: Option<String>,
    secure: bool,
}

impl Jar {
    pub fn new(request: &AuthRequest<'_>, domain: Option<&str>) -> Self {
        Self {
            host: request.host.to_owned(),
            domain: domain.map(str::to_owned),
            secure: request.scheme == Scheme::Https,
        }
    }

    /// The `Set-Cookie` value for one plain cookie.
    pub fn set(&self, name: &str, path: &str, value: &str, max_age: u64) -> String {
        let domain = self.domain.as_ref().map(|domain| format!("; Domain={domain}")).unwrap_or_default();
        let secure = if self.secure { "; Secure" } else { "" };
        format!("{name}={value}; Path={path}; Max-Age={max_age}; HttpOnly; SameSite=Lax{domain}{secure}")
    }

    /// The `Set-Cookie` values; `None` if it is too large.
    pub fn put(&self, name: &str, path: &str, sealed: &str, max_age: u64) -> Option<Vec<String>> {
        if sealed.len() > MOST_PIECES * PIECE {
            return None;
        }
        let count = pieces_for(sealed.len());
        let pieces = (0..count).map(|at| {
            let mark = if at == 0 { format!("1.{count}.") } else { String::new() };
            let piece = &sealed[at * PIECE..sealed.len().min((at + 1) * PIECE)];
            self.set(&format!("{name}.{at}"), path, &format!("{mark}{piece}"), max_age)
        });
        Some(pieces.collect())
    }

    /// Removes the pieces from `kept` on that the request came with.
    pub fn clear(&self, name: &str, path: &str, sent: usize, kept: usize) -> impl Iterator<Item = String> {
        (kept..sent).map(move |at| self.set(&format!("{name}.{at}"), path, "", 0))
    }

    /// Removes a session's pieces wherever another `cookie_domain`, or none, could have put them.
    pub fn clear_other_domains(&self, name: &str, sent: usize) -> Vec<String> {
        let mut cookies = Vec::new();
        for domain in self.possible_domains().into_iter().map(Some).chain([None]) {
            if domain != self.domain.as_deref() {
                let other = Self { domain: domain.map(str::to_owned), ..self.clone() };
                cookies.extend(other.clear(name, "/", sent, 0));
            }
        }
        cookies
    }

    /// The host and the domains above it, short of the top level.
    fn possible_domains(&self) -> Vec<&str> {
        let is_name = self.host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        if !is_name || self.host.parse::<IpAddr>().is_ok() {
            return Vec::new();
        }
        let parents = self.host.rmatch_indices('.').skip(1).map(|(dot, _)| &self.host[dot + 1..]);
        parents.take(MOST_DOMAINS).chain([self.host.as_str()]).collect()
    }
}

/// How many cookies a sealed value of this size takes.
pub fn pieces_for(size: usize) -> usize {
    size.div_ceil(PIECE).min(MOST_PIECES)
}

/// The cookies of one name in a request, each with its number, in the order sent.
pub struct Pieces<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Pieces<'a> {
    pub fn of(request: &AuthRequest<'a>, name: &str) -> Self {
        let pieces = request.cookies().filter_map(|(key, value)| match key.strip_prefix(name.as_bytes())? {
            [b'.', digit @ b'0'..=b'7'] => Some((digit - b'0', value)),
            _ => None,
        });
        Self(pieces.collect())
    }

    /// One more than the highest number.
    pub fn count(&self) -> usize {
        self.0.iter().map(|(number, _)| usize::from(*number) + 1).max().unwrap_or(0)
    }

    /// Whether a further set beside these could make a request too large, or the ways to join them too many.
    ///
    /// One small set is left alone: replicas that still have the old `cookie_domain` may be using it.
    pub fn are_crowded(&self) -> bool {
        self.0.len() > 2 || self.numbered(0).count() > 1
    }

    /// The same for two requests only if they have the same scope and cookies.
    pub fn cache_key(&self, scope: &str) -> Vec<u8> {
        let size: usize = self.0.iter().map(|(_, piece)| piece.len() + 2).sum();
        let mut key = Vec::with_capacity(scope.len() + size);
        key.extend_from_slice(scope.as_bytes());
        for (number, piece) in &self.0 {
            key.extend_from_slice(&[b'\n', *number]);
            key.extend_from_slice(piece);
        }
        key
    }

    /// The values that the pieces can be joined into. Only opening one tells whether its pieces belong together.
    pub fn values(&self) -> impl Iterator<Item = Vec<u8>> {
        let chains = self.numbered(0).take(MOST_VALUES).flat_map(|first| self.chains_from(first));
        chains.take(MOST_VALUES).map(|chain| chain.concat())
    }

    fn chains_from(&self, first: &'a [u8]) -> Vec<Vec<&'a [u8]>> {
        let [b'1', b'.', count @ b'1'..=b'8', b'.', first @ ..] = first else { return Vec::new() };
        let mut chains = vec![vec![first]];
        for number in 1..count - b'0' {
            let longer =
                chains.iter().flat_map(|chain| self.numbered(number).map(|piece| [chain, &[piece][..]].concat()));
            chains = longer.take(MOST_VALUES).collect();
        }
        chains
    }

    /// Newest first, as a browser sends the oldest first.
    fn numbered(&self, wanted: u8) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().rev().filter(move |(number, _)| *number == wanted).map(|(_, piece)| *piece)
    }
}
