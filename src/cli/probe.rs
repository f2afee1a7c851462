//! `berthgate healthcheck --url`: a container health check for an application whose image has no curl.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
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

pub struct Probe {
    /// As in a URL, so an IPv6 address has brackets.
    host: String,
    port: u16,
    request: Option<HttpRequest>,
}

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
        Ok(Self { host: host.to_owned(), port, request })
    }
}

impl Probe {
    pub async fn check(&self) -> Result<()> {
        let late = |_| Err(anyhow!("no answer within {TIMEOUT:?}"));
        let outcome = tokio::time::timeout(TIMEOUT, self.ask()).await.unwrap_or_else(late);
        outcome.with_context(|| format!("{}:{} is not healthy", self.host, self.port))
    }

    async fn ask(&self) -> Result<()> {
        let stream = self.connect().await?;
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

    async fn connect(&self) -> std::io::Result<TcpStream> {
        if !self.host.eq_ignore_ascii_case("localhost") {
            return TcpStream::connect(format!("{}:{}", self.host, self.port)).await;
        }
        // A container's /etc/hosts may list only one of these. IPv4 is last, since the last error is the one reported.
        let ipv6 = SocketAddr::from((Ipv6Addr::LOCALHOST, self.port));
        let ipv4 = SocketAddr::from((Ipv4Addr::LOCALHOST, self.port));
        TcpStream::connect([ipv6, ipv4].as_slice()).await
    }
}
