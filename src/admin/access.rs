//! Who may use the API.
//!
//! Loopback alone is not enough: a page in a local browser reaches it too, under a name that resolves
//! there (which `Host` shows) or from another site (which `Origin` shows).

use std::net::{IpAddr, SocketAddr};

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{SHA256, digest};

use super::Admin;
use crate::config::{Secret, Server};

pub async fn authorize(
    State(admin): State<Admin>,
    Extension(peer): Extension<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let config = admin.shared.table.load().config.clone();
    match admit(peer.ip(), request.headers(), config.admin.token.as_ref().and_then(Secret::reveal)) {
        Ok(()) => next.run(request).await,
        Err(refusal) => {
            (refusal.0, [(header::WWW_AUTHENTICATE, "Basic realm=\"berthgate\"")], refusal.1).into_response()
        }
    }
}

fn admit(peer: IpAddr, headers: &HeaderMap, token: Option<&str>) -> Result<(), (StatusCode, &'static str)> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(header::HOST).unwrap_or_default();
    if text(header::ORIGIN)
        .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, origin)| !origin.eq_ignore_ascii_case(host)))
    {
        return Err((StatusCode::FORBIDDEN, "requests from another origin are refused\n"));
    }
    let sent = text(header::AUTHORIZATION).and_then(offered_token);
    // Comparing digests takes a time that says nothing about the token.
    let hash = |text: &str| digest(&SHA256, text.trim().as_bytes());
    if sent.zip(token).is_some_and(|(sent, token)| hash(&sent).as_ref() == hash(token).as_ref()) {
        return Ok(());
    }
    let local_name =
        host.parse().is_ok_and(|host: Server| host.host == "localhost" || host.ip().is_some_and(|ip| ip.is_loopback()));
    // A route of berthgate's own that leads here must not make its clients local.
    if peer.to_canonical().is_loopback() && local_name && !headers.contains_key("x-forwarded-for") {
        Ok(())
    } else {
        Err((
            StatusCode::UNAUTHORIZED,
            "this needs a call from and to loopback, or admin.token as a bearer token or a password\n",
        ))
    }
}

/// A browser cannot send a bearer token for a page, so the token also counts as any user's password.
fn offered_token(authorization: &str) -> Option<String> {
    match authorization.split_once(' ')? {
        (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => Some(token.to_owned()),
        (scheme, login) if scheme.eq_ignore_ascii_case("basic") => {
            Some(String::from_utf8(STANDARD.decode(login.trim()).ok()?).ok()?.split_once(':')?.1.to_owned())
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_that_is_not_local_needs_the_token() {
        let admitted = |peer: &str, sent: &[(&'static str, &str)], token| {
            let sent = [("host", "127.0.0.1:9090")].iter().chain(sent);
            let headers = sent.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            admit(peer.parse().unwrap(), &headers, token).is_ok()
        };
        assert!(admitted("127.0.0.1", &[], Some("s3")));
        assert!(admitted("192.0.2.1", &[("authorization", "Bearer s3")], Some("s3")));
        assert!(admitted("192.0.2.1", &[("authorization", "Basic bWU6czM=")], Some("s3")));
        assert!(!admitted("192.0.2.1", &[], None));
        assert!(!admitted("192.0.2.1", &[("authorization", "Bearer ")], None));
        assert!(!admitted("192.0.2.1", &[("authorization", "Bearer s")], Some("s3")));
        assert!(!admitted("127.0.0.1", &[("x-forwarded-for", "192.0.2.1")], None));
    }
}
