//! Logins under way.
//!
//! Each has a cookie of its own, so several tabs can log in at once, and only the browser that began a login can end
//! it. That cookie holds the return address, so it can be large, and goes only to the callback. Too many of them would
//! make the callback's request too large to read. So each has a small marker that goes to every path, by which the
//! next login finds the oldest ones and removes them.

use serde::{Deserialize, Serialize};

use super::jar::{self, COOKIE_PREFIX, Jar, Pieces};
use super::keys::Keys;
use super::marker::Marker;
use super::relying_party::{BROKEN, CALLBACK, Caller};
use crate::auth::Answer;

/// In seconds, as an ALB allows.
pub const TIME_TO_LOG_IN: u64 = 900;
/// Bytes of cookies for one browser's attempts. The newest is kept even if it is larger.
const BUDGET: usize = 12 << 10;
/// Bytes for the names and the marker of one attempt.
const OVERHEAD: usize = 110;

#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub nonce: String,
    pub verifier: String,
    pub page: String,
    pub origin: String,
    pub ends: u64,
}

impl Attempt {
    pub fn open(keys: &Keys, caller: &Caller, id: &str, pieces: &Pieces<'_>) -> Option<Self> {
        pieces.values().find_map(|sealed| keys.open(&purpose(caller, id), &sealed)).map(|(attempt, _)| attempt)
    }

    /// The `Set-Cookie` values that store this attempt, and remove the older ones that no longer fit.
    pub fn cookies(&self, keys: &Keys, caller: &Caller, id: &str) -> Result<Vec<String>, Answer> {
        let sealed = keys.seal(&purpose(caller, id), self).ok_or(BROKEN)?;
        let mut cookies = caller.jar.put(&cookie(id), CALLBACK, &sealed, TIME_TO_LOG_IN).ok_or(BROKEN)?;
        let marker = Marker { id: id.to_owned(), ends: self.ends, size: sealed.len() };
        cookies.push(marker.set(&caller.jar, TIME_TO_LOG_IN));

        let mut used = sealed.len() + OVERHEAD;
        for older in &caller.unfinished {
            used += older.size + OVERHEAD;
            if used > BUDGET {
                cookies.extend(clear(&caller.jar, &older.id, jar::pieces_for(older.size)));
            }
        }
        Ok(cookies)
    }
}

/// Removes an attempt that is stored in so many pieces, and its marker.
pub fn clear(jar: &Jar, id: &str, pieces: usize) -> Vec<String> {
    let mut cookies: Vec<_> = jar.clear(&cookie(id), CALLBACK, pieces, 0).collect();
    cookies.push(Marker::clear(jar, id));
    cookies
}

/// A dot is in no login's name, so this is no session's cookie.
pub fn cookie(id: &str) -> String {
    format!("{COOKIE_PREFIX}.{id}")
}

fn purpose(caller: &Caller, id: &str) -> String {
    format!("login {} {id}", caller.scope)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It is sealed as a session is, so this is what an upgrade in the middle of a login could break.
    #[test]
    fn an_attempt_of_format_1_opens_whole() {
        let sample = r#"{"nonce":"n","verifier":"v","page":"https://a.test/x?y","origin":"https://a.test","ends":900}"#;
        assert_eq!(serde_json::to_string(&serde_json::from_str::<Attempt>(sample).unwrap()).unwrap(), sample);
    }
}
