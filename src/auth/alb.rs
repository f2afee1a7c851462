//! `alb`: the headers of an ALB in front.
//!
//! Its token keeps base64's padding inside what is signed, which JWT libraries refuse. So it is taken
//! apart here, with the algorithm fixed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use rustls::pki_types::SubjectPublicKeyInfoDer;
use rustls::pki_types::pem::PemObject;

use super::credential_cache::CredentialCache;
use super::identity::{self, Claims, Identity};
use super::{Answer, AuthRequest, Verdict, http};
use crate::config::{Alb, Allow};
use crate::telemetry::{problems, unix_seconds};

const INVALID: Answer = Answer::Unauthorized("the load balancer's login is missing or not valid", None);

pub struct Verifier {
    subject: String,
    signer: String,
    keys_url: String,
    allow: Option<Allow>,
    cache: CredentialCache,
    /// Points on P-256, by key id. An id never gets another key.
    keys: parking_lot::RwLock<HashMap<String, Vec<u8>>>,
    /// When the last fetch found nothing. Anyone can make up an id, so misses are spaced out.
    missed: tokio::sync::Mutex<Option<Instant>>,
}

/// A token that names our ALB and has not expired. Its signature is still to be checked.
struct Token {
    data: String,
    access_token: Option<String>,
    key_id: String,
    claims: Claims,
    expires: u64,
}

impl Verifier {
    pub fn new(name: &str, spec: &Alb, allow: Option<Allow>) -> Self {
        let keys_url = spec.keys_url.clone().unwrap_or_else(|| match spec.region().unwrap_or_default() {
            government if government.starts_with("us-gov-") => {
                format!("https://s3-{government}.amazonaws.com/aws-elb-public-keys-prod-{government}")
            }
            region => format!("https://public-keys.auth.elb.{region}.amazonaws.com"),
        });
        Self {
            subject: format!("auth.{name}"),
            signer: spec.signer.clone(),
            keys_url,
            allow,
            cache: Default::default(),
            keys: Default::default(),
            missed: Default::default(),
        }
    }

    pub fn authenticate(self: &Arc<Self>, request: &AuthRequest<'_>) -> Verdict {
        let text = |name| request.only(name).and_then(|value| str::from_utf8(value).ok());
        let Some(data) = text("x-amzn-oidc-data") else { return INVALID.into() };
        let access_token = text("x-amzn-oidc-accesstoken");
        let cache_key = format!("{data}\n{}", access_token.unwrap_or_default());
        if let Some(verdict) = self.cache.get(cache_key.as_bytes()) {
            return verdict;
        }
        let Some(token) = self.parse(data, access_token) else { return INVALID.into() };
        if let Some(key) = self.cached_key(&token.key_id) {
            return self.verify(&token, &key, &cache_key).unwrap_or_else(Verdict::from);
        }
        let verifier = self.clone();
        Verdict::Later(Box::pin(async move {
            let key = verifier.fetch_key(&token.key_id).await;
            key.and_then(|key| verifier.verify(&token, &key, &cache_key)).unwrap_or_else(Verdict::from)
        }))
    }

    fn parse(&self, data: &str, access_token: Option<&str>) -> Option<Token> {
        let object = |part: &str| serde_json::from_slice::<Claims>(&decode(part)?).ok();
        let (signed, _) = data.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        let header = object(header)?;
        // Every ALB of a region has its key at that address, so the signer is what tells ours from a stranger's.
        let ours =
            identity::text(&header, "signer") == Some(&self.signer) && identity::text(&header, "alg") == Some("ES256");
        let expires = header.get("exp")?.as_u64()?;
        let key_id = identity::text(&header, "kid")?;
        let is_plain =
            (1..=64).contains(&key_id.len()) && key_id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if !ours || !is_plain || unix_seconds() >= expires {
            return None;
        }
        Some(Token {
            data: data.to_owned(),
            access_token: access_token.map(str::to_owned),
            key_id: key_id.to_owned(),
            claims: object(claims)?,
            expires,
        })
    }

    fn verify(&self, token: &Token, key: &[u8], cache_key: &str) -> Result<Verdict, Answer> {
        let (signed, signature) = token.data.rsplit_once('.').ok_or(INVALID)?;
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key);
        key.verify(signed.as_bytes(), &decode(signature).ok_or(INVALID)?).map_err(|_| INVALID)?;
        identity::admit(self.allow.as_ref(), &token.claims)?;
        let subject = identity::text(&token.claims, "sub").unwrap_or_default();
        let identity = Identity::new(subject, token.access_token.as_deref(), Some(&token.data))?;
        Ok(self.cache.put(cache_key.as_bytes(), identity, token.expires))
    }

    fn cached_key(&self, id: &str) -> Option<Vec<u8>> {
        self.keys.read().get(id).cloned()
    }

    async fn fetch_key(&self, id: &str) -> Result<Vec<u8>, Answer> {
        let busy = |_| Answer::Unavailable("the load balancer's key cannot be fetched");
        let mut missed = tokio::time::timeout(http::TIMEOUT, self.missed.lock()).await.map_err(busy)?;
        if let Some(key) = self.cached_key(id) {
            return Ok(key);
        }
        tokio::time::sleep_until(missed.map_or_else(Instant::now, |time| time + Duration::from_millis(200)).into())
            .await;
        let fetched = http::get(&format!("{}/{id}", self.keys_url.trim_end_matches('/')), None).await;
        *missed = Some(Instant::now());
        problems::outcome(&self.subject, &fetched.as_ref().map_err(|_| format!("{} cannot be reached", self.keys_url)));
        let pem =
            fetched.map_err(|_| Answer::Unavailable("the load balancer's key cannot be fetched"))?.ok_or(INVALID)?;
        // The point ends the structure.
        let key = SubjectPublicKeyInfoDer::from_pem_slice(&pem)
            .ok()
            .and_then(|der| der.last_chunk::<65>().copied())
            .ok_or(INVALID)?;
        let mut keys = self.keys.write();
        if keys.len() >= 1000 {
            keys.clear();
        }
        keys.insert(id.to_owned(), key.to_vec());
        Ok(key.to_vec())
    }
}

fn decode(part: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok()
}
