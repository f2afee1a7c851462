//! The provider's token endpoint: from a code or a refresh token to a session.

use oauth2::basic::{
    BasicErrorResponse, BasicErrorResponseType, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse,
    BasicTokenType,
};
use oauth2::{
    AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, EndpointNotSet, EndpointSet, ExtraTokenFields,
    PkceCodeVerifier, RedirectUrl, RefreshToken, RequestTokenError, StandardRevocableToken, StandardTokenResponse,
    TokenResponse, TokenUrl,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::relying_party::{CALLBACK, FAILED, RelyingParty, Session};
use super::token_answer;
use crate::auth::identity::{self, Claims};
use crate::auth::provider::{DOWN, Flaw, Metadata};
use crate::auth::{Answer, http, lenient};
use crate::config::Secret;
use crate::telemetry::{problems, unix_seconds};

/// In seconds.
const DEFAULT_SESSION: u64 = 7 * 86_400;
const DEFAULT_EXPIRY: u64 = 3600;
/// They describe the ID token, not the user.
const PROTOCOL_CLAIMS: [&str; 14] = [
    "iss",
    "aud",
    "azp",
    "exp",
    "iat",
    "nbf",
    "jti",
    "nonce",
    "at_hash",
    "c_hash",
    "s_hash",
    "token_use",
    "event_id",
    "origin_jti",
];

#[derive(Debug, Serialize, Deserialize)]
pub struct IdToken {
    id_token: Option<String>,
}

impl ExtraTokenFields for IdToken {}

type Tokens = StandardTokenResponse<IdToken, BasicTokenType>;
type Client = oauth2::Client<
    BasicErrorResponse,
    Tokens,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointSet,
>;

pub enum Grant<'a> {
    Code { code: String, issuer: Option<String>, verifier: String, nonce: String, origin: String },
    Refresh(&'a Session),
}

pub fn client(party: &RelyingParty, metadata: &Metadata, origin: &str) -> Result<Client, Answer> {
    let authorization = metadata.authorization_endpoint.clone().and_then(|url| AuthUrl::new(url).ok());
    let token = metadata.token_endpoint.clone().and_then(|url| TokenUrl::new(url).ok());
    let (Some(authorization), Some(token)) = (authorization, token) else {
        report(party, Err("the provider names no usable `authorization_endpoint` and `token_endpoint`".to_owned()));
        return Err(DOWN);
    };
    let mut client = oauth2::Client::new(ClientId::new(party.spec.client_id.clone()))
        .set_auth_uri(authorization)
        .set_token_uri(token)
        .set_redirect_uri(RedirectUrl::new(format!("{origin}{CALLBACK}")).map_err(|_| DOWN)?);
    if let Some(secret) = party.spec.client_secret.as_ref().and_then(Secret::reveal) {
        client = client.set_client_secret(ClientSecret::new(secret.to_owned()));
    }
    Ok(client.set_auth_type(if metadata.takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody }))
}

/// The error is `Unavailable` if the provider could not be asked, and `Unauthorized` if it said no.
pub async fn redeem(party: &RelyingParty, grant: Grant<'_>) -> Result<Session, Answer> {
    let known = party.provider.usable().await?;
    let (answer, nonce, earlier) = match grant {
        Grant::Code { issuer, .. } if !known.metadata.is_sender(issuer.as_deref()) => return Err(FAILED),
        Grant::Code { code, verifier, nonce, origin, .. } => {
            let client = client(party, &known.metadata, &origin)?;
            let request =
                client.exchange_code(AuthorizationCode::new(code)).set_pkce_verifier(PkceCodeVerifier::new(verifier));
            (request.request_async(&token_answer::fetch).await, Some(nonce), None)
        }
        Grant::Refresh(session) => {
            let client = client(party, &known.metadata, "https://unused.invalid")?;
            let token = RefreshToken::new(session.refresh_token.clone().ok_or(FAILED)?);
            (client.exchange_refresh_token(&token).request_async(&token_answer::fetch).await, None, Some(session))
        }
    };
    let tokens = answer.map_err(|error| failure(party, &error))?;

    let id_token = tokens.extra_fields().id_token.as_deref();
    let claims = match (id_token, earlier) {
        (Some(token), _) => {
            let claims = party.provider.verify(token).await?;
            claims.and_then(|claims| user_claims(party, &known.metadata, claims, nonce.as_deref()))
        }
        (None, Some(session)) => Ok(session.claims.clone()),
        (None, None) => Err("the answer has none; allow this client the scope `openid`"),
    };
    report(party, claims.as_ref().map(drop).map_err(|flaw| format!("the provider's ID token is refused: {flaw}")));
    let mut claims = claims.map_err(|_| FAILED)?;
    if earlier.is_some_and(|session| session.claims.get("sub") != claims.get("sub")) {
        return Err(FAILED);
    }
    let access_token = tokens.access_token().secret();
    if let Some(endpoint) = &known.metadata.userinfo_endpoint
        && !access_token.is_empty()
    {
        let more = match (userinfo(party, endpoint, access_token).await, earlier) {
            (Some(more), _) => more,
            // The old refresh token is spent by now, so the new one must be kept. Old groups may have been withdrawn.
            (None, Some(session)) => session.claims.clone().into_iter().filter(|(name, _)| name != "groups").collect(),
            (None, None) => return Err(DOWN),
        };
        // Without a new ID token, what userinfo says now is newer than all that is known.
        if id_token.is_none() && is_same_user(&claims, &more) {
            claims.retain(|name, _| name == "sub" || name == "cognito:groups" || !more.contains_key(name));
        }
        merge(&mut claims, more);
    }
    let refresh_token = tokens.refresh_token().map(|token| token.secret().clone());
    let lifetime = party.spec.session_ttl.map_or(DEFAULT_SESSION, |ttl| ttl.0.as_secs());
    Ok(Session {
        claims,
        access_token: access_token.clone(),
        refresh_token: refresh_token.or_else(|| earlier?.refresh_token.clone()),
        expires: unix_seconds().saturating_add(tokens.expires_in().map_or(DEFAULT_EXPIRY, |time| time.as_secs())),
        ends: earlier.map_or(unix_seconds() + lifetime, |session| session.ends),
    })
}

/// Reports a failed call. No message quotes the answer, which may hold tokens.
fn failure(party: &RelyingParty, error: &RequestTokenError<std::io::Error, BasicErrorResponse>) -> Answer {
    let outcome = match error {
        RequestTokenError::ServerResponse(refusal) if *refusal.error() == BasicErrorResponseType::InvalidGrant => {
            Ok(())
        }
        RequestTokenError::ServerResponse(refusal) => {
            Err(format!("the provider says {:.40}; check client_id and client_secret", refusal.error().as_ref()))
        }
        RequestTokenError::Request(error) => Err(format!("the provider cannot be reached: {error}")),
        _ => Err("the provider's token endpoint gives an unreadable answer, with no token and no error".to_owned()),
    };
    report(party, outcome);
    if matches!(error, RequestTokenError::ServerResponse(_)) { FAILED } else { DOWN }
}

fn report(party: &RelyingParty, outcome: Result<(), String>) {
    problems::outcome(&format!("auth.{} tokens", party.name), &outcome);
}

/// The user's claims in a signed ID token, if it was made for this client, and for this login.
fn user_claims(
    party: &RelyingParty,
    metadata: &Metadata,
    mut claims: Claims,
    nonce: Option<&str>,
) -> Result<Claims, Flaw> {
    if !identity::list(&claims, "iss").any(|named| named == metadata.issuer) {
        return Err("its `iss` is that of access tokens");
    }
    let client = party.spec.client_id.as_str();
    // Further audiences are trusted only in a token that says it was issued to this client.
    let alone = identity::list(&claims, "aud").all(|named| named == client);
    let addressed = identity::list(&claims, "aud").any(|named| named == client)
        && identity::text(&claims, "azp").map_or(alone, |named| named == client);
    if !addressed {
        return Err("its `aud` or `azp` is not `client_id`");
    }
    if nonce.is_some_and(|nonce| identity::text(&claims, "nonce") != Some(nonce)) {
        return Err("its `nonce` is not this login's");
    }
    claims.retain(|name, _| !PROTOCOL_CLAIMS.contains(&name.as_str()));
    Ok(claims)
}

/// `None` if the provider is down. A refusal gives no claims, since ADFS and Azure AD refuse most access tokens here.
async fn userinfo(party: &RelyingParty, endpoint: &str, access_token: &str) -> Option<Claims> {
    let answer = http::get(endpoint, Some(access_token)).await;
    let outcome = answer.as_ref().map_err(|error| format!("the provider's userinfo cannot be reached: {error}"));
    problems::outcome(&format!("auth.{} userinfo", party.name), &outcome);
    let body = answer.ok()?.unwrap_or_default();
    if let Ok(Value::Object(claims)) = lenient::json(&body) {
        return Some(claims);
    }
    // A provider may answer with a JWT. It came straight from there, so it is as good as JSON without its signature.
    let mut claims: Claims = jsonwebtoken::dangerous::insecure_decode_claims(body.trim_ascii()).unwrap_or_default();
    claims.retain(|name, _| !PROTOCOL_CLAIMS.contains(&name.as_str()));
    Some(claims)
}

fn is_same_user(claims: &Claims, more: &Claims) -> bool {
    more.get("sub").and_then(lenient::text).as_deref() == identity::text(claims, "sub")
}

/// Adds what userinfo says of the same user. The signed token wins, and an address keeps its own verification.
fn merge(claims: &mut Claims, mut more: Claims) {
    if !is_same_user(claims, &more) {
        return;
    }
    identity::tidy(&mut more);
    if claims.contains_key("email") && more.get("email") != claims.get("email") {
        more.remove("email_verified");
    } else if !claims.contains_key("email") {
        claims.remove("email_verified");
    }
    // Cognito's userinfo gives attributes, which a user may be able to set.
    more.remove("cognito:groups");
    more.into_iter().for_each(|(name, value)| _ = claims.entry(name).or_insert(value));
}
