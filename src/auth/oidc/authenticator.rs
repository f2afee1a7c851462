//! Judges a request by its session cookie, and refreshes a session whose tokens have expired.

use std::sync::Arc;

use super::flow;
use super::jar::Pieces;
use super::refresh::{Outcome, Refreshes};
use super::relying_party::{Caller, RelyingParty, Session};
use crate::auth::credential_cache::CredentialCache;
use crate::auth::{Answer, AuthRequest, Verdict};
use crate::aws::Aws;
use crate::config::Location;
use crate::telemetry::unix_seconds;

pub struct Authenticator {
    pub party: Arc<RelyingParty>,
    cache: CredentialCache,
    refreshes: Refreshes,
}

impl Authenticator {
    pub fn new(party: RelyingParty, aws: &Arc<Aws>, state: Option<&Location>) -> Self {
        Self {
            party: Arc::new(party),
            cache: CredentialCache::default(),
            refreshes: Refreshes::new(aws.clone(), state.cloned()),
        }
    }

    pub fn authenticate(self: &Arc<Self>, request: &AuthRequest<'_>) -> Verdict {
        let party = &self.party;
        if request.host.is_empty() || !party.spec.serves(request.host) {
            return Answer::Forbidden("this host is outside the login's cookie_domain").into();
        }
        let pieces = Pieces::of(request, &party.cookie);
        let key = pieces.cache_key(party.scope(request));
        if let Some(verdict) = self.cache.get(&key) {
            return verdict;
        }
        let caller = party.caller(request, &pieces);
        let Some((session, old_secret)) = party.session(&pieces, &caller.scope) else {
            if caller.page.is_none() {
                return flow::NEEDED.into();
            }
            let party = party.clone();
            return Verdict::Later(Box::pin(async move { party.begin(&caller).await.into() }));
        };
        let can_refresh = session.refresh_token.is_some();
        if can_refresh && unix_seconds() >= session.expires {
            let this = self.clone();
            return Verdict::Later(Box::pin(async move {
                this.refresh(&key, &session, &caller).await.unwrap_or_else(Verdict::from)
            }));
        }
        if old_secret {
            return party.renewed(&session, &caller).unwrap_or_else(Verdict::from);
        }
        let until = if can_refresh { session.expires.min(session.ends) } else { session.ends };
        party.identity(&session).map_or_else(Verdict::from, |identity| self.cache.put(&key, identity, until))
    }

    async fn refresh(&self, key: &[u8], session: &Session, caller: &Caller) -> Result<Verdict, Answer> {
        match self.refreshes.refresh(&self.party, session).await {
            Outcome::Renewed(renewed) => self.party.renewed(&renewed, caller),
            Outcome::GoesOn(until) => Ok(self.cache.put(key, self.party.identity(session)?, until.min(session.ends))),
            Outcome::Over => Err(self.party.begin(caller).await),
        }
    }
}
