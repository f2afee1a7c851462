//! An OpenID provider's metadata and signing keys, and tokens checked against them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{DecodingKey, Header, Validation};
use serde::Deserialize;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Semaphore};

use super::identity::Claims;
use super::{Answer, http};
use crate::telemetry::problems;

/// Anyone can send a token with an unknown key id, so that causes at most one fetch in this time.
const BETWEEN_FETCHES: Duration = Duration::from_secs(1);
/// After this, a key that the provider has withdrawn stops working.
const STALE: Duration = Duration::from_secs(600);
/// In seconds, for the provider's clock.
const LEEWAY: u64 = 30;
pub const DOWN: Answer = Answer::Unavailable("the login provider cannot be reached; try again in a moment");

pub struct Provider {
    subject: String,
    issuer: String,
    known: ArcSwapOption<ProviderInfo>,
    /// Places for the tokens that wait for a key, so that made-up ones cannot crowd out all others.
    key_waiters: Semaphore,
    /// When the last fetch began and ended, and whether it succeeded.
    fetch: Mutex<Option<(Instant, Instant, bool)>>,
    /// The control thread's runtime, on which stale keys are fetched again, and whether that is under way.
    control: Handle,
    refreshing: AtomicBool,
}

/// What the keys at hand say of a token.
pub enum Check {
    Valid(Claims),
    Invalid,
    /// Its key must be fetched first.
    UnknownKey,
}

pub struct ProviderInfo {
    pub metadata: Metadata,
    keys: Vec<(Option<String>, DecodingKey)>,
    fetched: Instant,
}

#[derive(Deserialize)]
pub struct Metadata {
    issuer: String,
    jwks_uri: String,
    pub authorization_endpoint: Option<String>,
    pub token_endpoint: Option<String>,
    pub userinfo_endpoint: Option<String>,
    pub end_session_endpoint: Option<String>,
    pub token_endpoint_auth_methods_supported: Option<Vec<String>>,
    authorization_response_iss_parameter_supported: Option<bool>,
}

impl Metadata {
    /// Whether a callback with this `iss` is from this provider (RFC 9207). One that promises it must give it.
    pub fn is_sender(&self, named: Option<&str>) -> bool {
        named.map_or(self.authorization_response_iss_parameter_supported != Some(true), |named| named == self.issuer)
    }
}

impl ProviderInfo {
    fn has_key_for(&self, header: &Header) -> bool {
        self.keys_for(header).next().is_some()
    }

    fn keys_for(&self, header: &Header) -> impl Iterator<Item = &DecodingKey> {
        self.keys.iter().filter(|(id, _)| header.kid.is_none() || *id == header.kid).map(|(_, key)| key)
    }

    /// Checks the signature, the issuer and the times. The audience is the caller's to check.
    fn verify(&self, token: &str, header: &Header) -> Option<Claims> {
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.metadata.issuer]);
        validation.set_required_spec_claims(&["exp", "iss", "sub"]);
        validation.validate_aud = false;
        validation.validate_nbf = true;
        validation.leeway = LEEWAY;
        let mut keys = self.keys_for(header).filter(|key| key.family() == header.alg.family());
        keys.find_map(|key| jsonwebtoken::decode(token, key, &validation).ok()).map(|token| token.claims)
    }
}

impl Provider {
    /// Call this on the control thread.
    pub fn new(name: &str, issuer: &str) -> Self {
        Self {
            subject: format!("auth.{name}"),
            issuer: issuer.to_owned(),
            known: ArcSwapOption::empty(),
            key_waiters: Semaphore::new(200),
            fetch: Mutex::new(None),
            control: Handle::current(),
            refreshing: AtomicBool::new(false),
        }
    }

    /// What is known, fetched again if it is older than `age`. `true` if that is as the provider says now.
    pub async fn known(&self, age: Duration) -> Result<(Arc<ProviderInfo>, bool), Answer> {
        let asked = Instant::now();
        if let Some(known) = self.known.load_full().filter(|known| asked < known.fetched + age) {
            return Ok((known, true));
        }
        let mut last = self.fetch.lock().await;
        let current = match *last {
            // Those who waited share a fetch. So do those who come just after one has failed.
            Some((began, ended, succeeded)) if began >= asked || (!succeeded && asked < ended + BETWEEN_FETCHES) => {
                succeeded
            }
            earlier => {
                tokio::time::sleep_until(earlier.map_or(asked, |(began, ..)| began + BETWEEN_FETCHES).into()).await;
                let began = Instant::now();
                let fetched = self.discover().await;
                problems::outcome(&self.subject, &fetched);
                let succeeded = fetched.map(|known| self.known.store(Some(Arc::new(known)))).is_ok();
                *last = Some((began, Instant::now(), succeeded));
                succeeded
            }
        };
        self.known.load_full().map(|known| (known, current)).ok_or(DOWN)
    }

    /// What is known, for use while the provider is down too. Only the first request waits for it.
    pub async fn usable(self: &Arc<Self>) -> Result<Arc<ProviderInfo>, Answer> {
        match self.cached() {
            Some(known) => Ok(known),
            None => self.known(STALE).await.map(|(known, _)| known),
        }
    }

    /// Verifies a token without waiting, so a worker can call it.
    pub fn check(self: &Arc<Self>, token: &str) -> Check {
        let Ok(header) = jsonwebtoken::decode_header(token) else { return Check::Invalid };
        match self.cached() {
            Some(known) if known.has_key_for(&header) => {
                known.verify(token, &header).map_or(Check::Invalid, Check::Valid)
            }
            _ => Check::UnknownKey,
        }
    }

    /// Verifies a token, and first fetches its key if that is not at hand. `None` if it is not valid.
    pub async fn verify(self: &Arc<Self>, token: &str) -> Result<Option<Claims>, Answer> {
        let Ok(header) = jsonwebtoken::decode_header(token) else { return Ok(None) };
        let mut known = self.usable().await?;
        if !known.has_key_for(&header) {
            let Ok(_permit) = self.key_waiters.try_acquire() else { return Err(DOWN) };
            known = self.known(Duration::ZERO).await?.0;
        }
        Ok(known.verify(token, &header))
    }

    /// What was last fetched. If that is stale, the control thread fetches it again for later callers.
    fn cached(self: &Arc<Self>) -> Option<Arc<ProviderInfo>> {
        let known = self.known.load_full()?;
        if known.fetched.elapsed() > STALE && self.may_fetch_again() && !self.refreshing.swap(true, Relaxed) {
            let provider = self.clone();
            self.control.spawn(async move {
                _ = provider.known(STALE).await;
                provider.refreshing.store(false, Relaxed);
            });
        }
        Some(known)
    }

    fn may_fetch_again(&self) -> bool {
        self.fetch.try_lock().is_ok_and(|last| last.is_none_or(|(_, ended, _)| ended.elapsed() > 10 * BETWEEN_FETCHES))
    }

    async fn discover(&self) -> Result<ProviderInfo, String> {
        let fetch = async |url: &str| match http::get(url, None).await {
            Ok(Some(body)) => Ok(body),
            Ok(None) => Err(format!("{url} is not found; check `issuer`")),
            Err(error) => Err(format!("the provider cannot be reached: {error}")),
        };
        let issuer = self.issuer.trim_end_matches('/');
        let unreadable = |error| format!("the provider's answer is unreadable: {error}");
        let metadata: Metadata =
            serde_json::from_slice(&fetch(&format!("{issuer}/.well-known/openid-configuration")).await?)
                .map_err(unreadable)?;
        if metadata.issuer.trim_end_matches('/') != issuer {
            return Err(format!("the provider calls itself {}; set `issuer` to that", metadata.issuer));
        }
        let set: Value = serde_json::from_slice(&fetch(&metadata.jwks_uri).await?).map_err(unreadable)?;
        // A key of an unknown kind must not cost the others.
        let keys =
            set["keys"].as_array().into_iter().flatten().filter(|key| key["use"] != "enc" && key["kty"] != "oct");
        let keys = keys
            .filter_map(|key| Jwk::deserialize(key).ok())
            .filter_map(|key| Some((key.common.key_id.clone(), DecodingKey::from_jwk(&key).ok()?)));
        Ok(ProviderInfo { keys: keys.take(100).collect(), metadata, fetched: Instant::now() })
    }
}
