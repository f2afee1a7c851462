//! The way to the provider and back, and the way out.

use std::sync::Arc;
use std::time::Duration;

use oauth2::{CsrfToken, PkceCodeChallenge, Scope};
use serde::{Deserialize, Serialize};
use url::Url;

use super::relying_party::{BROKEN, CALLBACK, Caller, FAILED, RelyingParty, WELL_KNOWN};
use super::tokens::{self, Grant};
use super::{COOKIE_PREFIX, jar};
use crate::auth::provider::DOWN;
use crate::auth::{Answer, AuthRequest, Verdict};
use crate::telemetry::unix_seconds;

const LOGOUT: &str = "/oauth2/logout";
pub const NEEDED: Answer = Answer::Unauthorized("a login is needed", None);

/// In seconds, as an ALB allows.
const TIME_TO_LOG_IN: u64 = 900;
/// A login begins only at a provider that has just answered, so that an outage gets a page that says so.
const JUST_ANSWERED: Duration = Duration::from_secs(2);

/// One login under way. It has a cookie of its own, so several tabs can log in at once, and only the
/// browser that began it can end it.
#[derive(Serialize, Deserialize)]
struct Attempt {
    nonce: String,
    verifier: String,
    page: String,
    origin: String,
    ends: u64,
}

impl RelyingParty {
    /// Sends a page load to the provider, and refuses anything else.
    pub(super) async fn begin(&self, caller: &Caller) -> Answer {
        self.redirect(caller).await.unwrap_or_else(|answer| answer)
    }

    async fn redirect(&self, caller: &Caller) -> Result<Answer, Answer> {
        let page = caller.page.clone().ok_or(NEEDED)?;
        let (known, true) = self.provider.known(JUST_ANSWERED).await? else { return Err(DOWN) };
        let client = tokens::client(&self.spec, &known.metadata, &caller.origin).ok_or(DOWN)?;
        let ((challenge, verifier), nonce, id) = (PkceCodeChallenge::new_random_sha256(), random(), random());
        let asked = self.spec.scopes.clone().unwrap_or_else(|| vec!["email".to_owned()]);
        let scopes = ["openid".to_owned()].into_iter().chain(asked.into_iter().filter(|scope| scope != "openid"));
        let request =
            client.authorize_url(|| CsrfToken::new(format!("{}.{id}", self.name))).add_scopes(scopes.map(Scope::new));
        let (to, _) = request.set_pkce_challenge(challenge).add_extra_param("nonce", &nonce).url();

        let attempt = Attempt {
            nonce,
            verifier: verifier.into_secret(),
            page,
            origin: caller.origin.clone(),
            ends: unix_seconds() + TIME_TO_LOG_IN,
        };
        let sealed = self.keys.seal(&attempt_purpose(caller, &id), &attempt).ok_or(BROKEN)?;
        let cookies = caller.jar.put(&attempt_cookie(&id), CALLBACK, &sealed, TIME_TO_LOG_IN).ok_or(BROKEN)?;
        Ok(Answer::Redirect { to: to.into(), cookies })
    }

    /// The callback and the logout, if they are this login's. Others may belong to an ALB behind berthgate.
    pub fn own_path(self: &Arc<Self>, request: &AuthRequest<'_>, protects_route: bool) -> Option<Verdict> {
        if !matches!(request.path, CALLBACK | LOGOUT) || !self.spec.serves(request.host) {
            return None;
        }
        let login = self.clone();
        let caller = self.caller(request, jar::take(request, &self.cookie).1);
        if request.path == LOGOUT {
            return (protects_route || caller.cookies_sent > 0)
                .then(|| Verdict::Later(Box::pin(async move { login.log_out(&caller).await.into() })));
        }
        let state = request.parameter("state")?;
        let id = state.strip_prefix(&self.name)?.strip_prefix('.')?;
        let (sealed, sent) = jar::take(request, &attempt_cookie(id));
        let attempt = sealed.and_then(|sealed| self.keys.open::<Attempt>(&attempt_purpose(&caller, id), &sealed));
        let issuer = request.parameter("iss");
        let Some(((attempt, _), code)) =
            attempt.filter(|(attempt, _)| unix_seconds() < attempt.ends).zip(request.parameter("code"))
        else {
            return Some(FAILED.into());
        };
        let cleared: Vec<_> = caller.jar.clear(&attempt_cookie(id), CALLBACK, sent, 0).collect();
        Some(Verdict::Later(Box::pin(async move {
            let Attempt { verifier, nonce, origin, page, .. } = attempt;
            let grant = Grant::Code { code, issuer, verifier, nonce, origin };
            let cookies = tokens::redeem(&login, grant).await.and_then(|session| login.cookies(&session, &caller));
            cookies.map_or_else(Verdict::from, |cookies| {
                Answer::Redirect { to: page, cookies: [cookies, cleared].concat() }.into()
            })
        })))
    }

    /// The cookies go even if the provider cannot be told.
    async fn log_out(&self, caller: &Caller) -> Answer {
        let done = format!("{}{WELL_KNOWN}logged-out", caller.origin);
        let cognito = self.spec.cognito_logout.unwrap_or_else(|| self.spec.issuer.contains("cognito-idp."));
        let at_provider = self.provider.usable().await.ok().and_then(|known| {
            let (mut url, parameter) = match (&known.metadata.end_session_endpoint, cognito) {
                (Some(endpoint), _) => {
                    (Url::parse(endpoint).ok()?, if cognito { "logout_uri" } else { "post_logout_redirect_uri" })
                }
                (None, true) => (
                    Url::parse(known.metadata.authorization_endpoint.as_ref()?).ok()?.join("/logout").ok()?,
                    "logout_uri",
                ),
                (None, false) => return None,
            };
            if cognito {
                url.set_path("/logout");
            }
            url.query_pairs_mut().append_pair("client_id", &self.spec.client_id).append_pair(parameter, &done);
            Some(url.into())
        });
        let cookies = caller.jar.clear(&self.cookie, "/", caller.cookies_sent.max(1), 0).collect();
        Answer::Redirect { to: at_provider.unwrap_or(done), cookies }
    }
}

fn random() -> String {
    CsrfToken::new_random().into_secret()
}

/// A dot is in no login's name, so this is no session's cookie.
fn attempt_cookie(id: &str) -> String {
    format!("{COOKIE_PREFIX}.{id}")
}

fn attempt_purpose(caller: &Caller, id: &str) -> String {
    format!("login {} {id}", caller.scope)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It is sealed as a session is, so this is what an upgrade in the middle of a login could break.
    #[test]
    fn an_attempt_of_format_1_opens_whole() {
        let sample = r#"{"nonce":"n","verifier":"v","page":"https://a.test/x?y","origin":"https://a.test","ends":900}"#;
        assert_eq!(serde_json::to_string(&serde_json::from_str::<Attempt>(sample).unwrap()).unwrap(), sample);
    }
}
