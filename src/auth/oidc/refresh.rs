//! One refresh for all the requests that race for it.
//!
//! A refresh token may work only once, and a second use may end the whole login. Within a replica the
//! requests share one call. Replicas agree through `state`, if there is one: the first claims the token
//! there, and leaves the sealed result for the others.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::relying_party::{RelyingParty, Session};
use super::tokens::{self, Grant};
use crate::auth::Answer;
use crate::aws::{Aws, Document};
use crate::config::Location;
use crate::telemetry::{problems, unix_seconds};

/// All in seconds. How long a result is kept for requests that still come with the old cookie.
const REMEMBER: u64 = 60;
/// How long a session goes on before the provider is asked again; and, if replicas cannot agree, after a
/// refusal, which may only mean that another was first.
const GRACE: u64 = 10;
/// How long a claim holds without a result.
const CLAIM: u64 = 15;
const MOST_REMEMBERED: usize = 20_000;

#[derive(Clone)]
pub enum Outcome {
    Renewed(Arc<Session>),
    /// With the old tokens, until then.
    GoesOn(u64),
    Over,
}

/// An outcome, and until when it stands.
type SharedOutcome = Arc<OnceCell<(Outcome, u64)>>;

pub struct Refreshes {
    aws: Arc<Aws>,
    state: Option<Location>,
    /// By a digest of the session.
    recent: Mutex<HashMap<String, SharedOutcome>>,
}

/// One of 256 objects in `state`, so that nothing there needs deleting.
#[derive(Default, Serialize, Deserialize)]
struct Slot {
    claims: BTreeMap<String, Claim>,
}

impl Document for Slot {
    const VERSION: u64 = 1;
}

#[derive(Clone, Serialize, Deserialize)]
struct Claim {
    until: u64,
    /// The sealed session, or `null` sealed for a refusal.
    result: Option<String>,
}

impl Refreshes {
    pub fn new(aws: Arc<Aws>, state: Option<Location>) -> Self {
        Self { aws, state, recent: Mutex::default() }
    }

    pub async fn refresh(&self, party: &RelyingParty, session: &Session) -> Outcome {
        let named = format!(
            "{}\n{}\n{}",
            session.refresh_token.as_deref().unwrap_or_default(),
            session.access_token,
            session.expires
        );
        let id: String = digest(&SHA256, named.as_bytes()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        let shared = {
            let mut recent = self.recent.lock();
            let now = unix_seconds();
            let stands = |shared: &SharedOutcome| shared.get().is_none_or(|(_, until)| now < *until);
            if recent.len().is_multiple_of(100) {
                recent.retain(|_, shared| stands(shared));
            }
            if recent.len() >= MOST_REMEMBERED {
                recent.retain(|_, shared| !shared.initialized());
            }
            let shared = recent.entry(id.clone()).or_default();
            if !stands(shared) {
                *shared = SharedOutcome::default();
            }
            shared.clone()
        };
        match shared.get_or_init(|| self.once(party, session, &id)).await {
            (Outcome::GoesOn(until), _) if unix_seconds() >= *until => Outcome::Over,
            (outcome, _) => outcome.clone(),
        }
    }

    async fn once(&self, party: &RelyingParty, session: &Session, id: &str) -> (Outcome, u64) {
        let purpose = format!("refresh {id}");
        let claimed = match &self.state {
            Some(state) => {
                let claimed = tokio::time::timeout(Duration::from_secs(CLAIM + 2), self.claim(state, id)).await;
                let claimed = claimed.unwrap_or_else(|_| Err("no answer in time".to_owned()));
                problems::outcome(
                    "auth refreshes",
                    &claimed.as_ref().map_err(|cause| format!("replicas cannot agree through `state`: {cause}")),
                );
                claimed.ok()
            }
            None => None,
        };
        let result = match &claimed {
            Some(Some(sealed)) => {
                party.keys.open::<Option<Session>>(&purpose, sealed.as_bytes()).map(|(result, _)| result)
            }
            _ => match tokens::redeem(party, Grant::Refresh(session)).await {
                Err(Answer::Unavailable(_)) => None,
                redeemed => Some(redeemed.ok()),
            },
        };
        if let (Some(None), Some(state)) = (&claimed, &self.state) {
            let sealed = result.as_ref().and_then(|result| party.keys.seal(&purpose, result));
            let done = Claim { until: if sealed.is_some() { unix_seconds() + REMEMBER } else { 0 }, result: sealed };
            _ = self.edit(state, id, |_| Some(done.clone())).await;
        }
        match result {
            Some(Some(renewed)) => (Outcome::Renewed(Arc::new(renewed)), unix_seconds() + REMEMBER),
            Some(None) if claimed.is_some() => (Outcome::Over, unix_seconds() + REMEMBER),
            // Remembered to the end, or each try would earn the grace anew.
            Some(None) => (Outcome::GoesOn(unix_seconds() + GRACE), session.ends),
            None => (Outcome::GoesOn(unix_seconds() + GRACE), unix_seconds() + GRACE),
        }
    }

    /// `None` if this replica is to refresh; else the result of the one that did.
    async fn claim(&self, state: &Location, id: &str) -> Result<Option<String>, String> {
        loop {
            let own = Claim { until: unix_seconds() + CLAIM, result: None };
            match self.edit(state, id, |found| found.is_none().then(|| own.clone())).await? {
                None => return Ok(None),
                Some(Claim { result: Some(sealed), .. }) => return Ok(Some(sealed)),
                Some(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    /// Writes what `change` makes of a claim, if anything, and returns the claim as it was.
    async fn edit(
        &self,
        state: &Location,
        id: &str,
        change: impl Fn(Option<&Claim>) -> Option<Claim>,
    ) -> Result<Option<Claim>, String> {
        let location = state.join(&format!("auth/refresh-{}.json", &id[..2]));
        for _ in 0..10 {
            let (slot, old) = self.aws.load::<Slot>(&location).await?;
            let mut slot = slot.unwrap_or_default();
            slot.claims.retain(|_, claim| unix_seconds() < claim.until);
            let found = slot.claims.get(id).cloned();
            let Some(claim) = change(found.as_ref()) else { return Ok(found) };
            slot.claims.insert(id.to_owned(), claim);
            if self.aws.save(&location, &slot, old.as_ref()).await? {
                return Ok(found);
            }
        }
        Err(format!("{location} keeps changing"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_of_format_1_opens_whole() {
        let sample =
            r#"{"version":1,"claims":{"ab01":{"until":15,"result":null},"ab02":{"until":60,"result":"c2VhbGVk"}}}"#;
        assert_eq!(Slot::parse(sample.as_bytes()).unwrap().to_bytes().unwrap(), sample.as_bytes());
    }
}
