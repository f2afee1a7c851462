//! The commands that ask a running instance.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;

use super::args::Remote;
use super::output::print;
use crate::admin::Explanation;
use crate::admin::view::Overview;

pub async fn routes(admin: &Remote, json: bool) -> Result<()> {
    show::<Overview>(admin, "/api/routes", json).await
}

pub async fn explain(admin: &Remote, url: &str, method: &str, headers: &[String], json: bool) -> Result<()> {
    let fields = [("url", url), ("method", method), ("headers", &headers.join("\n"))];
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    show::<Explanation>(admin, &format!("/api/explain?{query}"), json).await
}

/// A draining instance is healthy: ECS must not cut its drain short.
pub async fn healthcheck(admin: &Remote) -> Result<()> {
    match get(admin, "/readyz").await? {
        (200, _) => Ok(()),
        (_, body) if body.trim() == "draining" => Ok(()),
        (_, body) => bail!("berthgate at {} is not ready: {}", admin.address, body.trim()),
    }
}

async fn show<T: DeserializeOwned + std::fmt::Display>(admin: &Remote, target: &str, json: bool) -> Result<()> {
    let (status, body) = get(admin, target).await?;
    if status != 200 {
        bail!("{} answered {status}: {}", admin.address, body.trim());
    }
    let wrong_port = || format!("{} is not berthgate's admin port", admin.address);
    let text = if json {
        format!("{:#}\n", serde_json::from_str::<serde_json::Value>(&body).with_context(wrong_port)?)
    } else {
        serde_json::from_str::<T>(&body).with_context(wrong_port)?.to_string()
    };
    // Names come from tags, and must not steer the terminal.
    print(text.replace(|c: char| c.is_control() && c != '\n', " "));
    Ok(())
}

async fn get(admin: &Remote, target: &str) -> Result<(u16, String)> {
    let ask = async {
        let stream = TcpStream::connect((admin.address.host.as_str(), admin.address.port.unwrap_or(9090))).await?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let mut request = http::Request::get(target).header("host", admin.address.to_string());
        if let Some(token) = &admin.token {
            request = request.header("authorization", format!("Bearer {}", token.trim()));
        }
        let (head, body) = sender.send_request(request.body(Empty::<Bytes>::new())?).await?.into_parts();
        anyhow::Ok((head.status.as_u16(), String::from_utf8_lossy(&body.collect().await?.to_bytes()).into_owned()))
    };
    let Ok(answer) = tokio::time::timeout(Duration::from_secs(4), ask).await else {
        bail!(
            "cannot reach berthgate at {}: no answer in 4 s; it has stalled, or a firewall is in the way",
            admin.address
        );
    };
    answer.with_context(|| {
        format!("cannot reach berthgate at {}; is it running, and is that its --admin address?", admin.address)
    })
}
