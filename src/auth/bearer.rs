//! `jwt`: bearer tokens.

use std::sync::Arc;

use super::credential_cache::CredentialCache;
use super::identity::{self, Claims, Identity};
use super::provider::{Check, Provider};
use super::{Answer, AuthRequest, Verdict, lenient};
use crate::config::{Allow, Jwt};

pub struct Bearer {
    /// RFC 6750 allows none without a parameter.
    challenge: String,
    provider: Arc<Provider>,
    audience: Vec<String>,
    allow: Option<Allow>,
    cache: CredentialCache,
}

impl Bearer {
    pub fn new(name: &str, spec: &Jwt, allow: Option<Allow>) -> Self {
        Self {
            challenge: format!("Bearer realm=\"{name}\""),
            provider: Arc::new(Provider::new(name, &spec.issuer)),
            audience: spec.audience.clone(),
            allow,
            cache: CredentialCache::default(),
        }
    }

    pub fn authenticate(self: &Arc<Self>, request: &AuthRequest<'_>) -> Verdict {
        let Some(token) = request.credentials("bearer") else {
            return Answer::Unauthorized("a bearer token is needed", Some(self.challenge.clone())).into();
        };
        if let Some(verdict) = self.cache.get(token.as_bytes()) {
            return verdict;
        }
        match self.provider.check(token) {
            Check::Valid(claims) => self.admit(token, &claims).unwrap_or_else(Verdict::from),
            Check::Invalid => self.invalid().into(),
            Check::UnknownKey => {
                let bearer = self.clone();
                let token = token.to_owned();
                Verdict::Later(Box::pin(
                    async move { bearer.fetch_and_admit(&token).await.unwrap_or_else(Verdict::from) },
                ))
            }
        }
    }

    async fn fetch_and_admit(&self, token: &str) -> Result<Verdict, Answer> {
        let claims = self.provider.verify(token).await?.map_err(|_| self.invalid())?;
        self.admit(token, &claims)
    }

    fn invalid(&self) -> Answer {
        Answer::Unauthorized("the token is not valid", Some(format!("{}, error=\"invalid_token\"", self.challenge)))
    }

    /// Judges the claims of a token whose signature is right.
    fn admit(&self, token: &str, claims: &Claims) -> Result<Verdict, Answer> {
        // Cognito's access tokens have no audience, and name their client instead.
        let addressed = if claims.contains_key("aud") { "aud" } else { "client_id" };
        if !identity::list(claims, addressed).any(|named| self.audience.iter().any(|own| own == named)) {
            return Err(self.invalid());
        }
        identity::admit(self.allow.as_ref(), claims)?;
        let identity = Identity::new(identity::text(claims, "sub").unwrap_or_default(), Some(token), None)?;
        Ok(self.cache.put(token.as_bytes(), identity, claims.get("exp").and_then(lenient::seconds).unwrap_or(0)))
    }
}
