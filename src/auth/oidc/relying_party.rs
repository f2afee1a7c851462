//! berthgate as a client of one OpenID provider: its settings, its keys and the sessions that it seals.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::jar::{COOKIE_PREFIX, Jar, Pieces};
use super::keys::{Key, Keys};
use super::marker::Marker;
use crate::auth::identity::{self, Claims, Identity};
use crate::auth::provider::Provider;
use crate::auth::{Answer, AuthRequest, Verdict};
use crate::config::{Allow, Oidc, Secret};
use crate::telemetry::unix_seconds;

pub const CALLBACK: &str = "/oauth2/idpresponse";
pub const WELL_KNOWN: &str = "/.well-known/berthgate/";
/// In seconds, as an ALB's.
const DATA_LIFETIME: u64 = 120;
const DEFAULT_SIGNER: &str =
    "arn:aws:elasticloadbalancing:us-east-1:000000000000:loadbalancer/app/berthgate/0000000000000000";
pub const FAILED: Answer = Answer::Unauthorized("the login failed or took too long; open the page again", None);
pub const BROKEN: Answer = Answer::Unavailable("the login does not fit in its cookies; ask for fewer scopes or groups");

pub struct RelyingParty {
    pub name: String,
    pub spec: Oidc,
    allow: Option<Allow>,
    pub cookie: String,
    pub keys: Keys,
    pub provider: Arc<Provider>,
}

/// What a session cookie of format 1 holds. Times are in seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    pub claims: Claims,
    /// Empty if the provider gave only an ID token.
    pub access_token: String,
    pub refresh_token: Option<String>,
    /// When the access token expires, and when the login ends.
    pub expires: u64,
    pub ends: u64,
}

/// What is kept of a request while the provider is asked.
pub struct Caller {
    pub jar: Jar,
    /// What a session is bound to: the cookie's domain, or else the host.
    pub scope: String,
    /// Of the callback, without its path.
    pub origin: String,
    /// Where a page load returns to after a login.
    pub page: Option<String>,
    /// How many pieces the session's cookies are numbered up to.
    pub cookies_sent: usize,
    /// Whether those cookies would be in the way of a new session's.
    pub crowded: bool,
    /// The logins that this browser has begun and not finished.
    pub unfinished: Vec<Marker>,
}

impl RelyingParty {
    pub fn new(name: &str, spec: &Oidc, allow: Option<Allow>) -> Option<Self> {
        let scope = format!("\n{name}\n{}\n{}", spec.issuer, spec.client_id);
        Some(Self {
            name: name.to_owned(),
            cookie: format!("{COOKIE_PREFIX}{name}"),
            keys: Keys::derive(spec.session_secret.iter().filter_map(Secret::reveal), &scope)?,
            provider: Arc::new(Provider::new(name, &spec.issuer)),

            spec: spec.clone(),
            allow,
        })
    }

    /// The session in these cookies, and whether an older secret sealed it. Of several, the freshest counts.
    pub fn session(&self, pieces: &Pieces<'_>, scope: &str) -> Option<(Session, bool)> {
        let purpose = session_purpose(scope);
        let opened = pieces.values().filter_map(|sealed| self.keys.open::<Session>(&purpose, &sealed));
        opened.filter(|(session, _)| unix_seconds() < session.ends).max_by_key(|(session, _)| session.expires)
    }

    /// Lets a request in, and replaces its cookies.
    pub fn renewed(&self, session: &Session, caller: &Caller) -> Result<Verdict, Answer> {
        Ok(Verdict::Pass(Arc::new(self.identity(session)?), self.cookies(session, caller)?))
    }

    pub fn cookies(&self, session: &Session, caller: &Caller) -> Result<Vec<String>, Answer> {
        let sealed = self.keys.seal(&session_purpose(&caller.scope), session).ok_or(BROKEN)?;
        let mut cookies =
            caller.jar.put(&self.cookie, "/", &sealed, session.ends.saturating_sub(unix_seconds())).ok_or(BROKEN)?;
        cookies.extend(caller.jar.clear(&self.cookie, "/", caller.cookies_sent, cookies.len()));
        Ok(cookies)
    }

    /// `allow` is applied here, at each use, so that a change to it reaches sessions that exist.
    pub fn identity(&self, session: &Session) -> Result<Identity, Answer> {
        identity::admit(self.allow.as_ref(), &session.claims)?;
        let expires = unix_seconds() + DATA_LIFETIME;
        let signer = self.spec.signer.as_deref().unwrap_or(DEFAULT_SIGNER);
        let header = json!({"iss": self.spec.issuer, "client": self.spec.client_id, "signer": signer, "exp": expires});
        let mut claims = session.claims.clone();
        claims.extend([("exp".to_owned(), expires.into()), ("iss".to_owned(), self.spec.issuer.as_str().into())]);
        let data = self.keys.sign(header, &claims).ok_or(BROKEN)?;
        let access_token = if session.access_token.is_empty() { None } else { Some(session.access_token.as_str()) };
        Identity::new(identity::text(&claims, "sub").unwrap_or_default(), access_token, Some(&data))
    }

    pub fn scope<'a>(&'a self, request: &AuthRequest<'a>) -> &'a str {
        self.spec.cookie_domain.as_ref().map_or(request.host, |domain| domain.as_str())
    }

    pub fn caller(&self, request: &AuthRequest<'_>, pieces: &Pieces<'_>) -> Caller {
        Caller {
            jar: Jar::new(request, self.spec.cookie_domain.as_ref().map(|domain| domain.as_str())),
            scope: self.scope(request).to_owned(),
            origin: format!(
                "{}://{}",
                request.scheme.as_str(),
                self.spec.callback_host.as_deref().unwrap_or(request.authority)
            ),
            page: request.is_page_load().then(|| request.url()),
            cookies_sent: pieces.count(),
            crowded: pieces.are_crowded(),
            unfinished: Marker::all(request),
        }
    }
}

fn session_purpose(scope: &str) -> String {
    format!("session {scope}")
}

/// What is served under [`WELL_KNOWN`].
pub fn published<'a>(name: &str, logins: impl Iterator<Item = &'a RelyingParty>) -> Option<Answer> {
    const TEXT: &str = "text/plain; charset=utf-8";
    let mut keys = logins.flat_map(|login| login.keys.all());
    Some(match name {
        "logged-out" => Answer::Page { kind: TEXT, body: "You are logged out.\n".to_owned() },
        "jwks.json" => Answer::Page {
            kind: "application/json",
            body: json!({"keys": keys.map(Key::jwk).collect::<Vec<_>>()}).to_string(),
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
