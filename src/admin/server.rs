//! Accepts connections on the admin port, and names its endpoints.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Extension, Json, Router, middleware};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, TryAcquireError};

use super::{Admin, Explanation, access, dashboard, metrics, stats, view};

/// So that admin clients cannot use up the descriptors that traffic needs.
const MOST_CONNECTIONS: usize = 64;

impl Admin {
    pub async fn serve(self, listener: TcpListener) {
        let router = self.router();
        let permits = Arc::new(Semaphore::new(MOST_CONNECTIONS));
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let Ok(permit) = admit(&permits, peer) else { continue };
            let service = TowerToHyperService::new(router.clone().layer(Extension::<SocketAddr>(peer)));
            tokio::spawn(async move {
                let mut http = hyper::server::conn::http1::Builder::new();
                http.timer(TokioTimer::new()).header_read_timeout(Duration::from_secs(5));
                _ = tokio::time::timeout(
                    Duration::from_secs(300),
                    http.serve_connection(TokioIo::new(stream), service),
                )
                .await;
                drop(permit);
            });
        }
    }

    fn router(self) -> Router {
        Router::new()
            .route(
                "/api/routes",
                get(|State(admin): State<Self>| async move { Json(view::Overview::new(admin.shared)) }),
            )
            .route("/api/explain", get(explain))
            .route("/api/stats", get(|State(admin): State<Self>| async move { Json(stats::Stats::new(admin.shared)) }))
            .merge(dashboard::router())
            .route_layer(middleware::from_fn_with_state(self.clone(), access::authorize))
            .route("/metrics", get(metrics))
            .route("/healthz", get(|| async { "ok\n" }))
            .route("/readyz", get(ready))
            .with_state(self)
    }
}

/// The container's own health check must get through however many others have come.
fn admit(permits: &Arc<Semaphore>, peer: SocketAddr) -> Result<Option<OwnedSemaphorePermit>, TryAcquireError> {
    (!peer.ip().to_canonical().is_loopback()).then(|| permits.clone().try_acquire_owned()).transpose()
}

async fn ready(State(admin): State<Admin>) -> (StatusCode, &'static str) {
    match admin.shared {
        shared if shared.is_draining() => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        shared if !shared.is_ready() => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
        _ => (StatusCode::OK, "ready\n"),
    }
}

async fn metrics(State(admin): State<Admin>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics::page(&admin))
}

async fn explain(State(admin): State<Admin>, Query(query): Query<HashMap<String, String>>) -> impl IntoResponse {
    let field = |name: &str, default| query.get(name).map_or(default, String::as_str);
    let explained = Explanation::new(admin.shared, field("url", ""), field("method", "GET"), field("headers", ""));
    explained.map(Json).map_err(|cause| (StatusCode::BAD_REQUEST, cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_hosts_get_64_connections_and_this_one_always_gets_in() {
        let permits = Arc::new(Semaphore::new(MOST_CONNECTIONS));
        let other = "192.0.2.1:1".parse().unwrap();
        let mut held: Vec<_> = (0..64).map(|_| admit(&permits, other).unwrap()).collect();
        assert!(admit(&permits, other).is_err());
        assert!(admit(&permits, "[::ffff:127.0.0.1]:1".parse().unwrap()).is_ok());
        held.pop();
        assert!(admit(&permits, other).is_ok());
    }
}
