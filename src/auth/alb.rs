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
use super::{Answer, Verdict, Visit, http};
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
    keys: parking_lot::Mutex<HashMap<String, Vec<u8>>>,
    /// When the last fetch found nothing. Anyone can make up an id, so misses are spaced out.
    missed: tokio::sync::Mutex<Option<Instant>>,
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

    pub fn judge(self: &Arc<Self>, visit: &Visit<'_>) -> Verdict {
        let text = |name| visit.only(name).and_then(|value| str::from_utf8(value).ok());
        let Some(data) = text("x-amzn-oidc-data") else { return INVALID.into() };
        let access_token = text("x-amzn-oidc-accesstoken");
        let both = format!("{data}\n{}", access_token.unwrap_or_default());
        self.cache.get(both.as_bytes()).unwrap_or_else(|| {
            let verifier = self.clone();
            let data = data.to_owned();
            let access_token = access_token.map(str::to_owned);
            Verdict::Later(Box::pin(async move {
                match verifier.verify(&data, access_token.as_deref()).await {
                    Ok((identity, expires)) => verifier.cache.put(both.as_bytes(), identity, expires),
                    Err(answer) => answer.into(),
                }
            }))
        })
    }

    async fn verify(&self, data: &str, access_token: Option<&str>) -> Result<(Identity, u64), Answer> {
        let decode = |part: &str| URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok();
        let object = |part: &str| serde_json::from_slice::<Claims>(&decode(part)?).ok();
        let (signed, signature) = data.rsplit_once('.').ok_or(INVALID)?;
        let (header, claims) =
            signed.split_once('.').and_then(|(header, claims)| object(header).zip(object(claims))).ok_or(INVALID)?;
        // Every ALB of a region has its key at that address, so the signer is what tells ours from a stranger's.
        let ours =
            identity::text(&header, "signer") == Some(&self.signer) && identity::text(&header, "alg") == Some("ES256");
        let expires = header
            .get("exp")
            .and_then(|exp| exp.as_u64())
            .filter(|exp| ours && unix_seconds() < *exp)
            .ok_or(INVALID)?;
        let plain = |id: &&str| {
            (1..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let key = self.key(identity::text(&header, "kid").filter(plain).ok_or(INVALID)?).await?;
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key);
        key.verify(signed.as_bytes(), &decode(signature).ok_or(INVALID)?).map_err(|_| INVALID)?;
        identity::admit(self.allow.as_ref(), &claims)?;
        Ok((Identity::new(identity::text(&claims, "sub").unwrap_or_default(), access_token, Some(data))?, expires))
    }

    async fn key(&self, id: &str) -> Result<Vec<u8>, Answer> {
        let known = || self.keys.lock().get(id).cloned();
        if let Some(key) = known() {
            return Ok(key);
        }
        let busy = |_| Answer::Unavailable("the load balancer's key cannot be fetched");
        let mut missed = tokio::time::timeout(http::TIMEOUT, self.missed.lock()).await.map_err(busy)?;
        if let Some(key) = known() {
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
        let mut keys = self.keys.lock();
        if keys.len() >= 1000 {
            keys.clear();
        }
        keys.insert(id.to_owned(), key.to_vec());
        Ok(key.to_vec())
    }
}
