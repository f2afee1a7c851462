//! `health_check`: asks each backend whether it is well.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Empty;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::task::AbortHandle;

use super::{Backend, Dialer, Pool, State};
use crate::config::{HealthCheck, Protocol};

/// Failed checks in a row that take a healthy backend out. One pass brings it back.
const FAILURES: u32 = 2;

/// One task for each checked backend, by its id.
#[derive(Default)]
pub struct Checks(HashMap<u64, AbortHandle>);

impl Checks {
    pub fn follow<'a>(&mut self, pools: impl Iterator<Item = &'a Arc<Pool>>) {
        let mut before = std::mem::take(&mut self.0);
        for (pool, check) in pools.filter_map(|pool| Some((pool, pool.spec.health_check.as_ref()?))) {
            for backend in &pool.backends {
                let running = before.remove(&backend.id).unwrap_or_else(|| {
                    let probe = Probe {
                        upstream: pool.name.clone(),
                        host: pool.fixed_host.clone().unwrap_or_else(|| backend.address.to_string()),
                        protocol: pool.spec.protocol(),
                        dialer: pool.dialer.clone(),
                        backend: backend.clone(),
                        check: check.clone(),
                    };
                    tokio::spawn(probe.repeat()).abort_handle()
                });
                self.0.insert(backend.id, running);
            }
        }
        before.values().for_each(AbortHandle::abort);
    }
}

struct Probe {
    upstream: String,
    host: String,
    protocol: Protocol,
    dialer: Dialer,
    backend: Arc<Backend>,
    check: HealthCheck,
}

impl Probe {
    async fn repeat(self) {
        let mut failures = 0;
        loop {
            let outcome = match tokio::time::timeout(self.check.timeout.0, self.ask()).await {
                Ok(Ok(status)) if self.check.status.iter().any(|range| range.0.contains(&status)) => Ok(()),
                Ok(Ok(status)) => Err(format!("status {status}")),
                Ok(Err(error)) => Err(error.to_string()),
                Err(_) => Err("no answer in time".to_owned()),
            };
            failures = if outcome.is_ok() { 0 } else { failures + 1 }.min(FAILURES);
            let (upstream, address) = (&self.upstream, self.backend.address);
            match (outcome, self.backend.checked()) {
                (Ok(()), State::Healthy) | (Err(_), State::Unhealthy) => {}
                (Ok(()), _) => {
                    tracing::info!("{upstream}: {address} passes its health check");
                    self.backend.set_checked(State::Healthy);
                }
                (Err(_), _) if failures < FAILURES => {}
                (Err(cause), _) => {
                    tracing::warn!("{upstream}: {address} fails its health check: {cause}");
                    self.backend.set_checked(State::Unhealthy);
                }
            }
            tokio::time::sleep(self.check.interval.0.mul_f64(1.0 - fastrand::f64() / 10.0)).await;
        }
    }

    /// On a new connection, as a request might need one.
    async fn ask(&self) -> Result<u16, Box<dyn std::error::Error + Send + Sync>> {
        let h2 = self.protocol.is_h2();
        let stream = TokioIo::new(self.dialer.connect(&self.backend, if h2 { b"h2" } else { b"http/1.1" }).await?);
        let request = http::Request::builder().header("user-agent", "berthgate-health-check");
        let body = Empty::<Bytes>::new();
        let response = if h2 {
            let scheme = if self.protocol.is_tls() { "https" } else { "http" };
            let request = request.uri(format!("{scheme}://{}{}", self.host, self.check.path)).body(body)?;
            let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
            tokio::spawn(connection);
            sender.send_request(request).await?
        } else {
            let request =
                request.uri(&self.check.path).header("host", &self.host).header("connection", "close").body(body)?;
            let (mut sender, connection) = http1::handshake(stream).await?;
            tokio::spawn(connection);
            sender.send_request(request).await?
        };
        Ok(response.status().as_u16())
    }
}
