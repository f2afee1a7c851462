//! The web server behind each sample task and the sample ALB.

use std::net::{Ipv4Addr, SocketAddr};

use axum::Router;
use axum::extract::Request;
use axum::response::IntoResponse;
use http::StatusCode;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

/// Answers every request with its name. Dropping it finishes what is in flight and closes the port.
pub(super) struct Sample {
    pub address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quality {
    Good,
    FailsHalf,
}

impl Sample {
    /// Only 127.0.0.1 is used, since macOS has no other loopback address.
    pub async fn listen() -> std::io::Result<TcpListener> {
        TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await
    }

    pub fn serve(listener: TcpListener, name: String, quality: Quality) -> std::io::Result<Self> {
        Self::answer(listener, move |request| {
            let fails = quality == Quality::FailsHalf && fastrand::bool();
            (if fails { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::OK }, describe(&name, request))
        })
    }

    pub fn answer<R: IntoResponse + Send + 'static>(
        listener: TcpListener,
        reply: impl Fn(&Request) -> R + Clone + Send + Sync + 'static,
    ) -> std::io::Result<Self> {
        let address = listener.local_addr()?;
        let (stop, stopped) = oneshot::channel();
        let app = Router::new().fallback(move |request: Request| std::future::ready(reply(&request)));
        let server = axum::serve(listener, app).with_graceful_shutdown(async {
            let _ = stopped.await;
        });
        tokio::spawn(server.into_future());
        Ok(Self { address, _stop: stop })
    }
}

/// The start of a task's id.
pub(super) fn brief(id: &str) -> &str {
    id.get(..8).unwrap_or(id)
}

pub(super) fn describe(name: &str, request: &Request) -> String {
    let header = |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or("-");
    let (method, path) = (request.method(), request.uri().path());
    format!("{name} answered {method} {path} (Host: {}, client: {})\n", header("host"), header("x-forwarded-for"))
}
