//! The way to the CA.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use instant_acme::{Account, BodyWrapper, BytesResponse, Error, HttpClient, Key};
use parking_lot::Mutex;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::Value;

use crate::certs::Certificate;
use crate::config::Acme;
use crate::http::fetch::Fetcher;
use crate::net::tls::trusted_roots;

pub struct Ca {
    http: Http,
    directory: String,
    contact: Option<String>,
    key: Option<PrivatePkcs8KeyDer<'static>>,
}

/// When the CA would have a certificate renewed, in seconds since 1970.
pub struct Advice {
    pub start: i64,
    pub end: i64,
    pub again_in: i64,
}

impl Ca {
    pub fn new(settings: &Acme) -> Self {
        let fetcher =
            Fetcher::new(trusted_roots(settings.ca_file.as_ref().map(|file| &file.0[..])), Duration::from_secs(30));
        Self {
            http: Http { fetcher, retry_after: Arc::default() },
            directory: settings.directory().to_owned(),
            contact: settings.email.as_ref().map(|email| format!("mailto:{email}")),
            key: None,
        }
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some()
    }

    /// Returns the key's thumbprint (RFC 7638), without a call to the CA.
    pub fn use_key(&mut self, key: PrivatePkcs8KeyDer<'static>) -> Result<String, String> {
        let pair = EcdsaKeyPair::from_pkcs8(
            &ECDSA_P256_SHA256_FIXED_SIGNING,
            key.secret_pkcs8_der(),
            &ring::rand::SystemRandom::new(),
        );
        let pair = pair.map_err(|_| "the account key is not a P-256 key")?;
        let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
        let x = URL_SAFE_NO_PAD.encode(x);
        let y = URL_SAFE_NO_PAD.encode(y);
        let jwk = format!(r#"{{"crv":"P-256","kty":"EC","x":"{x}","y":"{y}"}}"#);
        self.key = Some(key);
        Ok(URL_SAFE_NO_PAD.encode(ring::digest::digest(&ring::digest::SHA256, jwk.as_bytes())))
    }

    /// The key's account, which the CA makes if there is none. That accepts its terms.
    pub async fn account(&self) -> Result<Account, Error> {
        self.take_retry_after();
        let key = self.key.as_ref().ok_or(Error::KeyRejected)?;
        let pair = (Key::from_pkcs8_der(key.clone_key())?, key.clone_key().into());
        let builder = Account::builder_with_http(Box::new(self.http.clone()));
        let (account, _) = builder.create_from_key(pair, self.directory.clone()).await?;
        if let Some(contact) = &self.contact
            && let Err(error) = account.update_contacts(&[contact]).await
        {
            tracing::warn!("the CA did not take acme.email: {error}");
        }
        Ok(account)
    }

    /// In seconds, if the CA has refused a call for now.
    pub fn take_retry_after(&self) -> Option<i64> {
        self.http.retry_after.lock().take()
    }

    /// `None` if the CA gives none.
    pub async fn advice(&self, certificate: &Certificate) -> Option<Advice> {
        let (directory, _) = self.get(&self.directory).await?;
        let (info, again_in) =
            self.get(&format!("{}/{}", directory["renewalInfo"].as_str()?, certificate.id.as_ref()?)).await?;
        let (start, end) = window(&info)?;
        Some(Advice { start, end, again_in: again_in.unwrap_or(6 * 3600) })
    }

    async fn get(&self, url: &str) -> Option<(Value, Option<i64>)> {
        let request = http::Request::get(url).header("user-agent", "berthgate").body(BodyWrapper::default()).ok()?;
        let (head, body) = self.http.clone().send(request).await.ok()?;
        Some((serde_json::from_slice(&body).ok()?, retry_after(&head.headers)))
    }
}

/// Notes `Retry-After`, which the ACME crate's errors leave out.
#[derive(Clone)]
struct Http {
    fetcher: Fetcher,
    retry_after: Arc<Mutex<Option<i64>>>,
}

impl Http {
    async fn send(self, request: http::Request<BodyWrapper<Bytes>>) -> Result<(http::response::Parts, Bytes), Error> {
        let failed = |cause: String| Error::Other(format!("cannot reach the CA: {cause}").into());
        if request.uri().scheme_str() != Some("https") {
            return Err(failed("it has named a URL that is not HTTPS".to_owned()));
        }
        let (head, body) = request.into_parts();
        let Ok(body) = body.collect().await;
        let request = http::Request::from_parts(head, body.to_bytes());
        let (head, body) = self.fetcher.send(request).await.map_err(failed)?.into_parts();
        if matches!(head.status.as_u16(), 429 | 503) {
            *self.retry_after.lock() = retry_after(&head.headers);
        }
        Ok((head, body))
    }
}

impl HttpClient for Http {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let sent = self.clone().send(request);
        Box::pin(async { sent.await.map(|(head, body)| http::Response::from_parts(head, Full::new(body)).into()) })
    }
}

/// A window that does not end after its start counts as no answer (RFC 9773, 4.2).
fn window(info: &Value) -> Option<(i64, i64)> {
    let time = |key: &str| chrono::DateTime::parse_from_rfc3339(info["suggestedWindow"][key].as_str()?).ok();
    let start = time("start")?;
    let end = time("end")?;
    (start < end).then(|| (start.timestamp(), end.timestamp()))
}

fn retry_after(headers: &http::HeaderMap) -> Option<i64> {
    let text = headers.get(http::header::RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || {
        Some(httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).unwrap_or_default().as_secs() + 1)
    };
    text.parse().ok().or_else(until).map(|seconds: u64| seconds.min(8 * 86_400) as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renewal_window_may_be_in_any_zone_and_must_end_after_its_start() {
        let read = |start, end| window(&serde_json::json!({"suggestedWindow": {"start": start, "end": end}}));
        let early = "1970-01-01T02:01:00+02:00";
        let late = "1970-01-01T00:02:00.5Z";
        assert_eq!(read(early, late), Some((60, 120)));
        assert_eq!([read(late, early), read(late, late)], [None; 2]);
    }
}
