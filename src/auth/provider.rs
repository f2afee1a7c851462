//! An OpenID provider's metadata and signing keys, and tokens checked against them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{DecodingKey, Header, Validation};
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Semaphore};

use super::identity::{self, Claims};
use super::{Answer, http, jwks, lenient};
use crate::telemetry::{problems, unix_seconds};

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

/// The discovery document.
pub struct Metadata {
    pub issuer: String,
    /// ADFS names itself differently in access tokens.
    access_token_issuer: Option<String>,
    jwks_uri: String,
    pub authorization_endpoint: Option<String>,
    pub token_endpoint: Option<String>,
    pub userinfo_endpoint: Option<String>,
    pub end_session_endpoint: Option<String>,
    /// Whether the client's secret goes in `Authorization`, rather than in the form.
    pub takes_basic: bool,
    names_itself_in_callbacks: bool,
}

/// Why a token is not valid.
pub type Flaw = &'static str;

impl Metadata {
    /// An optional field that is empty or of the wrong type counts as absent.
    fn parse(document: &Value) -> Result<Self, String> {
        let optional = |name: &str| document[name].as_str().filter(|text| !text.is_empty()).map(str::to_owned);
        let required =
            |name| optional(name).ok_or_else(|| format!("the provider's discovery document has no `{name}`"));
        let methods = lenient::words(&document["token_endpoint_auth_methods_supported"]);
        Ok(Self {
            issuer: required("issuer")?,
            access_token_issuer: optional("access_token_issuer"),
            jwks_uri: required("jwks_uri")?,
            authorization_endpoint: optional("authorization_endpoint"),
            token_endpoint: optional("token_endpoint"),
            userinfo_endpoint: optional("userinfo_endpoint"),
            end_session_endpoint: optional("end_session_endpoint"),
            takes_basic: methods.is_empty() || methods.contains(&"client_secret_basic"),
            names_itself_in_callbacks: lenient::is_true(&document["authorization_response_iss_parameter_supported"]),
        })
    }

    /// Whether a callback with this `iss` is from this provider (RFC 9207). One that promises it must give it.
    pub fn is_sender(&self, named: Option<&str>) -> bool {
        named.map_or(!self.names_itself_in_callbacks, |named| named == self.issuer)
    }
}

impl ProviderInfo {
    fn has_key_for(&self, header: &Header) -> bool {
        self.keys.iter().any(|(id, _)| header.kid.is_none() || *id == header.kid)
    }

    /// Checks the signature, the issuer, the times and that there is a subject. The audience is the caller's to check.
    fn verify(&self, token: &str, header: &Header) -> Result<Claims, Flaw> {
        let mut claims = self.signed_claims(token, header)?;
        identity::tidy(&mut claims);
        let now = unix_seconds();
        let expires = claims.get("exp").and_then(lenient::seconds).ok_or("it has no readable `exp`")?;
        if expires.saturating_add(LEEWAY) < now {
            return Err("it has expired; check the clocks");
        }
        if let Some(begins) = claims.get("nbf")
            && lenient::seconds(begins).ok_or("its `nbf` is unreadable")? > now + LEEWAY
        {
            return Err("it is not valid yet; check the clocks");
        }
        identity::text(&claims, "sub").ok_or("it has no `sub`")?;
        Ok(claims)
    }

    fn signed_claims(&self, token: &str, header: &Header) -> Result<Claims, Flaw> {
        let issuers: Vec<_> = [&self.metadata.issuer].into_iter().chain(&self.metadata.access_token_issuer).collect();
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&issuers);
        validation.set_required_spec_claims(&["iss"]);
        validation.validate_aud = false;
        // The library refuses a time that is written as text.
        validation.validate_exp = false;
        for (id, key) in &self.keys {
            let may_be_meant = header.kid.is_none() || id.is_none() || *id == header.kid;
            if !may_be_meant || key.family() != header.alg.family() {
                continue;
            }
            match jsonwebtoken::decode(token, key, &validation) {
                Ok(token) => return Ok(token.claims),
                Err(error) if matches!(error.kind(), ErrorKind::InvalidIssuer | ErrorKind::MissingRequiredClaim(_)) => {
                    return Err("its `iss` is not the provider's");
                }
                Err(_) => {}
            }
        }
        Err("none of the provider's public keys has signed it")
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

    /// Verifies a token, and first fetches its key if that is not at hand.
    pub async fn verify(self: &Arc<Self>, token: &str) -> Result<Result<Claims, Flaw>, Answer> {
        let Ok(header) = jsonwebtoken::decode_header(token) else {
            return Ok(Err("it is no JWT, or its algorithm is not supported"));
        };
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
        let document = fetch(&format!("{issuer}/.well-known/openid-configuration")).await?;
        let metadata = Metadata::parse(&lenient::json(&document).map_err(unreadable)?)?;
        if metadata.issuer.trim_end_matches('/') != issuer {
            return Err(format!("the provider calls itself {}; set `issuer` to that", metadata.issuer));
        }
        let keys = jwks::signing_keys(&lenient::json(&fetch(&metadata.jwks_uri).await?).map_err(unreadable)?);
        // This is no failed fetch, or keys that the provider has withdrawn would stay in use.
        let usable = if keys.is_empty() {
            Err(format!("{} has no signing key of a supported kind: RSA, P-256, P-384 or Ed25519", metadata.jwks_uri))
        } else {
            Ok(())
        };
        problems::outcome(&format!("{} keys", self.subject), &usable);
        Ok(ProviderInfo { keys, metadata, fetched: Instant::now() })
    }
}
