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

use super::relying_party::{CALLBACK, FAILED, RelyingParty, Session};
use crate::auth::identity::{self, Claims};
use crate::auth::provider::{DOWN, Metadata};
use crate::auth::{Answer, http};
use crate::config::{Oidc, Secret};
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

pub fn client(spec: &Oidc, metadata: &Metadata, origin: &str) -> Option<Client> {
    let mut client = oauth2::Client::new(ClientId::new(spec.client_id.clone()))
        .set_auth_uri(AuthUrl::new(metadata.authorization_endpoint.clone()?).ok()?)
        .set_token_uri(TokenUrl::new(metadata.token_endpoint.clone()?).ok()?)
        .set_redirect_uri(RedirectUrl::new(format!("{origin}{CALLBACK}")).ok()?);
    if let Some(secret) = spec.client_secret.as_ref().and_then(Secret::reveal) {
        client = client.set_client_secret(ClientSecret::new(secret.to_owned()));
    }
    let methods = metadata.token_endpoint_auth_methods_supported.as_ref();
    let takes_basic = methods.is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
    Some(client.set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody }))
}

/// The error is `Unavailable` if the provider could not be asked, and `Unauthorized` if it said no.
pub async fn redeem(party: &RelyingParty, grant: Grant<'_>) -> Result<Session, Answer> {
    let known = party.provider.usable().await?;
    let (answer, nonce, earlier) = match grant {
        Grant::Code { issuer, .. } if !known.metadata.is_sender(issuer.as_deref()) => return Err(FAILED),
        Grant::Code { code, verifier, nonce, origin, .. } => {
            let client = client(&party.spec, &known.metadata, &origin).ok_or(DOWN)?;
            let request =
                client.exchange_code(AuthorizationCode::new(code)).set_pkce_verifier(PkceCodeVerifier::new(verifier));
            (request.request_async(&http::send).await, Some(nonce), None)
        }
        Grant::Refresh(session) => {
            let client = client(&party.spec, &known.metadata, "https://unused.invalid").ok_or(DOWN)?;
            let token = RefreshToken::new(session.refresh_token.clone().ok_or(FAILED)?);
            (client.exchange_refresh_token(&token).request_async(&http::send).await, None, Some(session))
        }
    };
    // No message quotes the answer, which may hold tokens.
    let fault = answer.as_ref().err().and_then(|error| match error {
        RequestTokenError::ServerResponse(refusal) if *refusal.error() == BasicErrorResponseType::InvalidGrant => None,
        RequestTokenError::ServerResponse(refusal) => {
            Some(format!("the provider says {:.40}; check client_id and client_secret", refusal.error().as_ref()))
        }
        RequestTokenError::Request(error) => Some(format!("the provider cannot be reached: {error}")),
        _ => Some("the provider's token endpoint gives an unreadable answer".to_owned()),
    });
    problems::outcome(&format!("auth.{} tokens", party.name), &fault.map_or(Ok(()), Err));
    let tokens =
        answer.map_err(|error| if matches!(error, RequestTokenError::ServerResponse(_)) { FAILED } else { DOWN })?;

    let mut claims = match (&tokens.extra_fields().id_token, earlier) {
        (Some(token), _) => verified(party, token, nonce.as_deref()).await?,
        (None, Some(session)) => session.claims.clone(),
        (None, None) => return Err(FAILED),
    };
    if earlier.is_some_and(|session| session.claims.get("sub") != claims.get("sub")) {
        return Err(FAILED);
    }
    let access_token = tokens.access_token().secret();
    if let Some(endpoint) = &known.metadata.userinfo_endpoint {
        let more = match (http::get(endpoint, Some(access_token)).await, earlier) {
            (Ok(body), _) => body.and_then(|body| serde_json::from_slice::<Claims>(&body).ok()).unwrap_or_default(),
            // The old refresh token is spent by now, so the new one must be kept. Old groups may have been withdrawn.
            (Err(_), Some(session)) => {
                session.claims.clone().into_iter().filter(|(name, _)| name != "groups").collect()
            }
            (Err(_), None) => return Err(DOWN),
        };
        // Without a new ID token, what userinfo says now is newer than all that is known.
        if tokens.extra_fields().id_token.is_none() && more.get("sub") == claims.get("sub") {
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

/// The user's claims in an ID token that was made for this client, and for this login.
async fn verified(party: &RelyingParty, token: &str, nonce: Option<&str>) -> Result<Claims, Answer> {
    let mut claims = party.provider.verify(token).await?.ok_or(FAILED)?;
    let client = party.spec.client_id.as_str();
    // Further audiences are trusted only in a token that says it was issued to this client.
    let alone = identity::list(&claims, "aud").all(|named| named == client);
    let addressed = identity::list(&claims, "aud").any(|named| named == client)
        && identity::text(&claims, "azp").map_or(alone, |named| named == client);
    if !addressed || nonce.is_some_and(|nonce| identity::text(&claims, "nonce") != Some(nonce)) {
        return Err(FAILED);
    }
    claims.retain(|name, _| !PROTOCOL_CLAIMS.contains(&name.as_str()));
    Ok(claims)
}

/// Adds what userinfo says of the same user. The signed token wins, and an address keeps its own verification.
fn merge(claims: &mut Claims, mut more: Claims) {
    if more.get("sub") != claims.get("sub") {
        return;
    }
    if claims.contains_key("email") && more.get("email") != claims.get("email") {
        more.remove("email_verified");
    } else if !claims.contains_key("email") {
        claims.remove("email_verified");
    }
    // Cognito's userinfo gives attributes, which a user may be able to set.
    more.remove("cognito:groups");
    more.into_iter().for_each(|(name, value)| _ = claims.entry(name).or_insert(value));
}
