//! The small cookie that tells every path of a login under way: `berthgate-auth-.ID.begun=1.ENDS.SIZE`.
//!
//! It is not sealed, since all that it can bring about is the removal of its own login.

use std::cmp::Reverse;

use super::jar::{COOKIE_PREFIX, Jar};
use crate::auth::AuthRequest;

/// More than a browser keeps. It bounds the response to a request with made-up markers.
const MOST_MARKERS: usize = 100;
const SUFFIX: &str = ".begun";

pub struct Marker {
    pub id: String,
    pub ends: u64,
    /// Of the sealed attempt.
    pub size: usize,
}

impl Marker {
    /// Those of a request, newest first.
    pub fn all(request: &AuthRequest<'_>) -> Vec<Self> {
        let markers = request.cookies().filter_map(|(name, value)| Self::parse(name, value));
        let mut markers: Vec<_> = markers.take(MOST_MARKERS).collect();
        // A browser sends the oldest first, which settles the order within one second.
        markers.reverse();
        markers.sort_by_key(|marker| Reverse(marker.ends));
        markers
    }

    fn parse(name: &[u8], value: &[u8]) -> Option<Self> {
        let name = str::from_utf8(name).ok()?;
        let id = name.strip_prefix(COOKIE_PREFIX)?.strip_prefix('.')?.strip_suffix(SUFFIX)?;
        if id.len() > 32 || !id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
            return None;
        }
        let (ends, size) = str::from_utf8(value).ok()?.strip_prefix("1.")?.split_once('.')?;
        Some(Self { id: id.to_owned(), ends: ends.parse().ok()?, size: size.parse::<u16>().ok()?.into() })
    }

    /// The `Set-Cookie` value.
    pub fn set(&self, jar: &Jar, max_age: u64) -> String {
        jar.set(&cookie(&self.id), "/", &format!("1.{}.{}", self.ends, self.size), max_age)
    }

    pub fn clear(jar: &Jar, id: &str) -> String {
        jar.set(&cookie(id), "/", "", 0)
    }
}

fn cookie(id: &str) -> String {
    format!("{COOKIE_PREFIX}.{id}{SUFFIX}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_marker_of_format_1_opens_whole() {
        let marker = Marker::parse(b"berthgate-auth-.a-b_c.begun", b"1.900.321").unwrap();
        assert_eq!((&*marker.id, marker.ends, marker.size), ("a-b_c", 900, 321));
    }
}
