//! The way to the provider and back, and the way out.

use std::sync::Arc;
use std::time::Duration;

use oauth2::{CsrfToken, PkceCodeChallenge, Scope};
use url::Url;

use super::attempts::{self, Attempt, TIME_TO_LOG_IN};
use super::jar::Pieces;
use super::relying_party::{CALLBACK, Caller, FAILED, RelyingParty, WELL_KNOWN};
use super::returns::Returns;
use super::tokens::{self, Grant};
use crate::auth::provider::DOWN;
use crate::auth::{Answer, AuthRequest, Verdict};
use crate::telemetry::unix_seconds;

const LOGOUT: &str = "/oauth2/logout";
pub const NEEDED: Answer = Answer::Unauthorized("a login is needed", None);

/// A login begins only at a provider that has just answered, so that an outage gets a page that says so.
const JUST_ANSWERED: Duration = Duration::from_secs(2);

impl RelyingParty {
    /// Sends a page load to the provider, and refuses anything else.
    pub(super) async fn begin(&self, caller: &Caller) -> Answer {
        self.redirect(caller).await.unwrap_or_else(|answer| answer)
    }

    async fn redirect(&self, caller: &Caller) -> Result<Answer, Answer> {
        let page = caller.page.clone().ok_or(NEEDED)?;
        let (known, true) = self.provider.known(JUST_ANSWERED).await? else { return Err(DOWN) };
        let client = tokens::client(self, &known.metadata, &caller.origin)?;
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let nonce = random();
        let id = random();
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
        let mut cookies = attempt.cookies(&self.keys, caller, &id)?;
        if caller.crowded {
            cookies.extend(caller.jar.clear_other_domains(&self.cookie, caller.cookies_sent));
        }
        Ok(Answer::Redirect { to: to.into(), cookies })
    }

    /// The callback and the logout, if they are this login's. Others may belong to an ALB behind berthgate.
    pub fn own_path(self: &Arc<Self>, request: &AuthRequest<'_>, protects_route: bool) -> Option<Verdict> {
        if !matches!(request.path, CALLBACK | LOGOUT) || !self.spec.serves(request.host) {
            return None;
        }
        let session = Pieces::of(request, &self.cookie);
        let caller = self.caller(request, &session);
        if request.path == LOGOUT {
            let login = self.clone();
            return (protects_route || caller.cookies_sent > 0)
                .then(|| Verdict::Later(Box::pin(async move { login.log_out(&caller).await.into() })));
        }
        let state = request.parameter("state")?;
        let id = state.strip_prefix(&self.name)?.strip_prefix('.')?;
        Some(self.callback(request, &session, caller, id))
    }

    fn callback(
        self: &Arc<Self>,
        request: &AuthRequest<'_>,
        session: &Pieces<'_>,
        caller: Caller,
        id: &str,
    ) -> Verdict {
        let pieces = Pieces::of(request, &attempts::cookie(id));
        let mut returns = Returns::of(self, request, &caller);
        let attempt = match Attempt::open(&self.keys, &caller, id, &pieces) {
            Some(attempt) if unix_seconds() < attempt.ends => attempt,
            // Back leads here after a login, and so does a tab that waited while another logged in.
            late if self.session(session, &caller.scope).is_some() => {
                let page = late.map(|attempt| attempt.page).or_else(|| returns.page_for(id));
                let to = page.unwrap_or_else(|| format!("{}/", caller.origin));
                return Answer::Redirect { to, cookies: Vec::new() }.into();
            }
            _ => return FAILED.into(),
        };
        let Some(code) = request.parameter("code") else { return FAILED.into() };
        let Attempt { verifier, nonce, origin, page, .. } = attempt;
        let grant = Grant::Code { code, issuer: request.parameter("iss"), verifier, nonce, origin };
        let spent = attempts::clear(&caller.jar, id, pieces.count());
        returns.add(id, &page);

        let login = self.clone();
        Verdict::Later(Box::pin(async move {
            let session = match tokens::redeem(&login, grant).await {
                Ok(session) => session,
                Err(answer) => return answer.into(),
            };
            match login.cookies(&session, &caller) {
                Ok(mut cookies) => {
                    cookies.extend(returns.cookies(&login, &caller, session.ends));
                    cookies.extend(spent);
                    Answer::Redirect { to: page, cookies }.into()
                }
                Err(answer) => Answer::WithCookies(Box::new(answer), spent).into(),
            }
        }))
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
        let sent = caller.cookies_sent.max(1);
        let mut cookies: Vec<_> = caller.jar.clear(&self.cookie, "/", sent, 0).collect();
        // A session from before a change of `cookie_domain` may still open, now or when the change is undone.
        cookies.extend(caller.jar.clear_other_domains(&self.cookie, sent));
        cookies.extend(Returns::clear(self, caller));
        Answer::Redirect { to: at_provider.unwrap_or(done), cookies }
    }
}

fn random() -> String {
    CsrfToken::new_random().into_secret()
}
