//! Where a browser's last logins returned to.
//!
//! Back leads from the site to the provider, and from there to the callback of a login that is over. The callback may
//! be on another host than the site, so one cookie remembers the way.

use serde::{Deserialize, Serialize};
use url::Url;

use super::jar::{COOKIE_PREFIX, Pieces};
use super::relying_party::{CALLBACK, Caller, RelyingParty};
use crate::auth::AuthRequest;
use crate::telemetry::unix_seconds;

/// Bytes of JSON that still fit one cookie when they are sealed.
const LARGEST: usize = 2800;
const MOST_LOGINS: usize = 5;

/// Newest first.
#[derive(Default, Serialize, Deserialize)]
pub struct Returns(Vec<Return>);

#[derive(Serialize, Deserialize)]
struct Return {
    id: String,
    page: String,
}

impl Returns {
    pub fn of(party: &RelyingParty, request: &AuthRequest<'_>, caller: &Caller) -> Self {
        let pieces = Pieces::of(request, &cookie(party));
        let opened = pieces.values().find_map(|sealed| party.keys.open(&purpose(caller), &sealed));
        opened.map(|(returns, _)| returns).unwrap_or_default()
    }

    /// The page of that login or, if it is forgotten, of the latest one.
    pub fn page_for(&self, id: &str) -> Option<String> {
        let found = self.0.iter().find(|login| login.id == id).or(self.0.first())?;
        Some(found.page.clone())
    }

    pub fn add(&mut self, id: &str, page: &str) {
        self.0.insert(0, Return { id: id.to_owned(), page: page.to_owned() });
        self.0.truncate(MOST_LOGINS);
        while self.is_too_large() && self.0.len() > 1 {
            self.0.pop();
        }
        if self.is_too_large() {
            let root = Url::parse(page).and_then(|page| page.join("/"));
            self.0 = root.into_iter().map(|root| Return { id: id.to_owned(), page: root.into() }).collect();
        }
    }

    fn is_too_large(&self) -> bool {
        serde_json::to_vec(self).is_ok_and(|json| json.len() > LARGEST)
    }

    /// The `Set-Cookie` values that keep this until the session `ends`.
    pub fn cookies(&self, party: &RelyingParty, caller: &Caller, ends: u64) -> Vec<String> {
        let Some(sealed) = party.keys.seal(&purpose(caller), self) else { return Vec::new() };
        caller.jar.put(&cookie(party), CALLBACK, &sealed, ends.saturating_sub(unix_seconds())).unwrap_or_default()
    }

    pub fn clear(party: &RelyingParty, caller: &Caller) -> Vec<String> {
        caller.jar.clear(&cookie(party), CALLBACK, 1, 0).collect()
    }
}

fn cookie(party: &RelyingParty) -> String {
    format!("{COOKIE_PREFIX}{}.returns", party.name)
}

fn purpose(caller: &Caller) -> String {
    format!("returns {}", caller.scope)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn returns_of_format_1_open_whole() {
        let sample = r#"[{"id":"b","page":"https://a.test/x?y"},{"id":"a","page":"https://b.test/"}]"#;
        assert_eq!(serde_json::to_string(&serde_json::from_str::<Returns>(sample).unwrap()).unwrap(), sample);
    }
}
