//! The HTTP server behind `previews.host`. The table routes to it, so logins, limits, TLS and the access log
//! are those of any route.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use ring::digest::{SHA256, digest};
use tokio::task::JoinSet;

use super::error::Error;
use super::manager::Manager;
use super::routes::InternalEndpoint;
use super::{api, page};
use crate::config::Server;

pub fn open(manager: Arc<Manager>, jobs: &mut JoinSet<()>) -> io::Result<InternalEndpoint> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    let random = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new());
    let random = random.map_err(|_| io::Error::other("the system gives no random numbers"))?.expose();
    let console =
        InternalEndpoint { address: listener.local_addr()?, secret: format!("{:032x}", u128::from_le_bytes(random)) };
    let protect = middleware::from_fn_with_state((manager.clone(), console.secret.clone()), protect);
    let router = Router::new().merge(api::router()).merge(page::router(&manager)).layer(protect).with_state(manager);
    let listener = tokio::net::TcpListener::from_std(listener)?;
    jobs.spawn(async { _ = axum::serve(listener, router).await });
    Ok(console)
}

async fn protect(State((manager, secret)): State<(Arc<Manager>, String)>, request: Request, next: Next) -> Response {
    let sent = request.headers().get(InternalEndpoint::HEADER).map_or(&[][..], HeaderValue::as_bytes);
    if digest(&SHA256, sent).as_ref() != digest(&SHA256, secret.as_bytes()).as_ref() {
        return StatusCode::FORBIDDEN.into_response();
    }
    if request.method() == Method::POST && is_cross_site(&request, manager.spec().host().as_str()) {
        return Error::Invalid("this request's Origin is missing, or is another site".to_owned()).into_response();
    }
    let mut response = next.run(request).await;
    // The page shows text from tags and logs. Should any ever become markup, it still cannot run.
    let policy = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";
    let fixed = [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A preview is another site too: it runs a branch's code, on a sibling host. Scripts send neither header,
/// and may use only the API.
fn is_cross_site(request: &Request, host: &str) -> bool {
    let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let is_own = |origin: &str| {
        origin.split_once("://").is_some_and(|(_, rest)| rest.parse().is_ok_and(|it: Server| it.host == host))
    };
    matches!(text("sec-fetch-site"), Some("cross-site" | "same-site"))
        || !text("origin").map_or(request.uri().path().starts_with("/api/"), is_own)
}
