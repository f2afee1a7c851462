//! `berthgate healthcheck --url`: a container health check for an application whose image has no curl.

use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use url::{Position, Url};

/// Below the 5 s after which ECS ends a health check by default, so that the cause is printed.
const TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub struct Probe {
    /// `host:port`
    address: String,
    request: Option<HttpRequest>,
}

#[derive(Clone)]
struct HttpRequest {
    host: String,
    target: String,
}

impl FromStr for Probe {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const USAGE: &str = "write it like http://127.0.0.1:3000/healthz or tcp://127.0.0.1:3000";
        let url = Url::parse(text.trim()).or(Err(USAGE))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("a health check sends no user or password");
        }
        let target = &url[Position::BeforePath..Position::AfterQuery];
        let request = match url.scheme() {
            "http" => {
                let host = url[Position::BeforeHost..Position::AfterPort].to_owned();
                Some(HttpRequest { host, target: target.to_owned() })
            }
            "tcp" if matches!(target, "" | "/") => None,
            "https" => return Err("a health check does not speak TLS; check the port with tcp://HOST:PORT"),
            _ => return Err(USAGE),
        };
        let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or(USAGE)?;
        Ok(Self { address: format!("{host}:{port}"), request })
    }
}

impl Probe {
    pub async fn check(&self) -> Result<()> {
        let late = |_| Err(anyhow!("no answer within {TIMEOUT:?}"));
        let outcome = tokio::time::timeout(TIMEOUT, self.ask()).await.unwrap_or_else(late);
        outcome.with_context(|| format!("{} is not healthy", self.address))
    }

    async fn ask(&self) -> Result<()> {
        let stream = TcpStream::connect(&self.address).await?;
        let Some(HttpRequest { host, target }) = &self.request else { return Ok(()) };
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = http::Request::get(target)
            .header("host", host)
            .header("user-agent", "berthgate-healthcheck")
            .header("connection", "close");
        let mut response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
        let status = response.status();
        ensure!(status.is_success() || status.is_redirection(), "it answered {status}");
        // A server that cannot finish its answer would log a broken pipe for each check.
        let drain = async { while let Some(Ok(_)) = response.frame().await {} };
        _ = tokio::time::timeout(Duration::from_millis(200), drain).await;
        Ok(())
    }
}
