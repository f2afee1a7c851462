//! `oidc`: a browser's login, kept in cookies.

mod flow;
mod jar;
mod keys;
mod refresh;
mod tokens;

use std::sync::Arc;

pub use flow::{CALLBACK, FAILED};
pub use jar::COOKIE_PREFIX;
use jar::Jar;
use keys::Keys;
use refresh::{Outcome, Refreshes};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::credential_cache::CredentialCache;
use super::identity::{self, Claims, Identity};
use super::provider::Provider;
use super::{Answer, Verdict, Visit, now};
use crate::aws::Aws;
use crate::config::{Allow, Location, Oidc, Secret};

pub const WELL_KNOWN: &str = "/.well-known/berthgate/";
/// In seconds, as an ALB's.
const DATA_LIFETIME: u64 = 120;
const DEFAULT_SIGNER: &str =
    "arn:aws:elasticloadbalancing:us-east-1:000000000000:loadbalancer/app/berthgate/0000000000000000";
const BROKEN: Answer = Answer::Unavailable("the login does not fit in its cookies; ask for fewer scopes or groups");

pub struct Login {
    name: String,
    spec: Oidc,
    allow: Option<Allow>,
    cookie: String,
    keys: Keys,
    provider: Arc<Provider>,
    memo: CredentialCache,
    refreshes: Refreshes,
}

/// What a session cookie of format 1 holds. Times are in seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
struct Session {
    claims: Claims,
    access_token: String,
    refresh_token: Option<String>,
    /// When the access token expires, and when the login ends.
    expires: u64,
    ends: u64,
}

/// What is kept of a request while the provider is asked.
struct Caller {
    jar: Jar,
    /// What a session is bound to: the cookie's domain, or else the host.
    scope: String,
    /// Of the callback, without its path.
    origin: String,
    /// Where a page load returns to after a login.
    page: Option<String>,
    cookies_sent: usize,
}

impl Login {
    pub fn new(
        name: &str,
        spec: &Oidc,
        allow: Option<Allow>,
        aws: &Arc<Aws>,
        state: Option<&Location>,
    ) -> Option<Self> {
        let scope = format!("\n{name}\n{}\n{}", spec.issuer, spec.client_id);
        Some(Self {
            name: name.to_owned(),
            cookie: format!("{COOKIE_PREFIX}{name}"),
            keys: Keys::derive(spec.session_secret.iter().filter_map(Secret::reveal), &scope)?,
            provider: Arc::new(Provider::new(name, &spec.issuer)),
            memo: CredentialCache::default(),
            refreshes: Refreshes::new(aws.clone(), state.cloned()),
            spec: spec.clone(),
            allow,
        })
    }

    pub fn judge(self: &Arc<Self>, visit: &Visit<'_>) -> Verdict {
        if visit.host.is_empty() || !self.spec.serves(visit.host) {
            return Answer::Forbidden("this host is outside the login's cookie_domain").into();
        }
        let (sealed, sent) = jar::take(visit, &self.cookie);
        let key = [self.scope(visit).as_bytes(), b"\n", sealed.as_deref().unwrap_or_default()].concat();
        if let Some(verdict) = self.memo.get(&key) {
            return verdict;
        }
        let (login, caller) = (self.clone(), self.caller(visit, sent));
        let opened = sealed.and_then(|sealed| self.keys.open::<Session>(&session_purpose(&caller.scope), &sealed));
        match opened.filter(|(session, _)| now() < session.ends) {
            Some((session, old_secret)) if now() < session.expires || session.refresh_token.is_none() => {
                let until =
                    if session.refresh_token.is_some() { session.expires.min(session.ends) } else { session.ends };
                let verdict = match old_secret {
                    true => self.renewed(&session, &caller),
                    false => self.identity(&session).map(|identity| self.memo.put(&key, identity, until)),
                };
                verdict.unwrap_or_else(Verdict::from)
            }
            Some((session, _)) => Verdict::Later(Box::pin(async move {
                let verdict = match login.refreshes.refresh(&login, &session).await {
                    Outcome::Renewed(renewed) => login.renewed(&renewed, &caller),
                    Outcome::GoesOn(until) => {
                        login.identity(&session).map(|identity| login.memo.put(&key, identity, until.min(session.ends)))
                    }
                    Outcome::Over => Err(login.begin(&caller).await),
                };
                verdict.unwrap_or_else(Verdict::from)
            })),
            None if caller.page.is_none() => flow::NEEDED.into(),
            None => Verdict::Later(Box::pin(async move { login.begin(&caller).await.into() })),
        }
    }

    /// Lets a request in, and replaces its cookies.
    fn renewed(&self, session: &Session, caller: &Caller) -> Result<Verdict, Answer> {
        Ok(Verdict::Pass(Arc::new(self.identity(session)?), self.cookies(session, caller)?))
    }

    fn cookies(&self, session: &Session, caller: &Caller) -> Result<Vec<String>, Answer> {
        let sealed = self.keys.seal(&session_purpose(&caller.scope), session).ok_or(BROKEN)?;
        let mut cookies =
            caller.jar.put(&self.cookie, "/", &sealed, session.ends.saturating_sub(now())).ok_or(BROKEN)?;
        cookies.extend(caller.jar.clear(&self.cookie, "/", caller.cookies_sent, cookies.len()));
        Ok(cookies)
    }

    /// `allow` is applied here, at each use, so that a change to it reaches sessions that exist.
    fn identity(&self, session: &Session) -> Result<Identity, Answer> {
        identity::admit(self.allow.as_ref(), &session.claims)?;
        let (expires, signer) = (now() + DATA_LIFETIME, self.spec.signer.as_deref().unwrap_or(DEFAULT_SIGNER));
        let header = json!({"iss": self.spec.issuer, "client": self.spec.client_id, "signer": signer, "exp": expires});
        let mut claims = session.claims.clone();
        claims.extend([("exp".to_owned(), expires.into()), ("iss".to_owned(), self.spec.issuer.as_str().into())]);
        let data = self.keys.sign(header, &claims).ok_or(BROKEN)?;
        Identity::new(identity::text(&claims, "sub").unwrap_or_default(), Some(&session.access_token), Some(&data))
    }

    fn scope<'a>(&'a self, visit: &Visit<'a>) -> &'a str {
        self.spec.cookie_domain.as_ref().map_or(visit.host, |domain| domain.as_str())
    }

    fn caller(&self, visit: &Visit<'_>, cookies_sent: usize) -> Caller {
        Caller {
            jar: Jar::new(visit.scheme, self.spec.cookie_domain.as_ref().map(|domain| domain.as_str())),
            scope: self.scope(visit).to_owned(),
            origin: format!(
                "{}://{}",
                visit.scheme.as_str(),
                self.spec.callback_host.as_deref().unwrap_or(visit.authority)
            ),
            page: visit.is_page_load().then(|| visit.url()),
            cookies_sent,
        }
    }
}

fn session_purpose(scope: &str) -> String {
    format!("session {scope}")
}

/// What is served under [`WELL_KNOWN`].
pub fn published<'a>(name: &str, logins: impl Iterator<Item = &'a Login>) -> Option<Answer> {
    const TEXT: &str = "text/plain; charset=utf-8";
    let mut keys = logins.flat_map(|login| login.keys.all());
    Some(match name {
        "logged-out" => Answer::Page { kind: TEXT, body: "You are logged out.\n".to_owned() },
        "jwks.json" => Answer::Page {
            kind: "application/json",
            body: json!({"keys": keys.map(keys::Key::jwk).collect::<Vec<_>>()}).to_string(),
        },
        _ => Answer::Page { kind: TEXT, body: keys.find(|key| name.strip_prefix("keys/") == Some(&key.id))?.pem() },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Browsers hold this cookie, and backends know this key, so both must last through every later release.
    #[test]
    fn a_session_of_format_1_opens_whole() {
        let secrets = ["0123456789abcdef0123456789abcdef"].into_iter();
        let keys = Keys::derive(secrets, "\nstaff\nhttps://id.example.com\napp").unwrap();
        let sealed = b"AAECAwQFBgcICQoLfWwpQcx_xYkANJSjJsB4ma1tCSHKnQfsyVRaywB68zUKaZkzeBm10eI0VbhUgdDms9-2IktQ30\
            37sAUlcuHvLwM1ZEw2QTm_0vHej7PVQwrp4CZ_zHx8uKG0iGvbgbLYRGuT";
        let (session, _) = keys.open::<Session>(&session_purpose("app.example.com"), sealed).unwrap();
        let whole = r#"{"claims":{"sub":"u1"},"access_token":"a","refresh_token":"r","expires":1,"ends":2}"#;
        assert_eq!(serde_json::to_string(&session).unwrap(), whole);
        assert_eq!(keys.all()[0].id, "d304e486-f192-47f2-85fa-368b03566f24");
        assert!(keys.open::<Session>(&session_purpose("other.example.com"), sealed).is_none());
    }
}
