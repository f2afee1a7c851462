//! Whole answers from HTTP servers that are no backends: a CA, an identity provider, the task's metadata.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rustls::RootCertStore;

const MAX_ANSWER: usize = 1 << 20;

/// It follows no redirect. It keeps no connection either, since a call that meets a stale one cannot always be
/// repeated: a refresh token works once.
#[derive(Clone)]
pub struct Fetcher {
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    limit: Duration,
}

impl Fetcher {
    /// `limit` is the time for a whole call.
    pub fn new(roots: Arc<RootCertStore>, limit: Duration) -> Self {
        let tls = crate::net::tls::client_builder().with_root_certificates(roots).with_no_client_auth();
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();
        Self { client: Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build(connector), limit }
    }

    /// Any status is an answer. The error is the innermost cause.
    pub async fn send(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, String> {
        let exchange = async {
            let (head, body) = self.client.request(request.map(Full::new)).await?.into_parts();
            let body = Limited::new(body, MAX_ANSWER).collect().await?.to_bytes();
            Ok::<_, Box<dyn Error + Send + Sync>>(http::Response::from_parts(head, body))
        };
        tokio::time::timeout(self.limit, exchange).await.map_err(|_| "no answer in time")?.map_err(|error| {
            let root = std::iter::successors(Some(&*error as &dyn Error), |error| (*error).source()).last();
            root.map(ToString::to_string).unwrap_or_default()
        })
    }
}
