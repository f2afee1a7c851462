//! Calls to identity providers.

use std::io;
use std::sync::LazyLock;
use std::time::Duration;

use crate::config::is_trusted_url;
use crate::http::fetch::Fetcher;
use crate::net::tls::trusted_roots;

pub const TIMEOUT: Duration = Duration::from_secs(5);

static FETCHER: LazyLock<Fetcher> = LazyLock::new(|| Fetcher::new(trusted_roots(None), TIMEOUT));

/// A 5xx or a 429 is an error too: the provider is down, whatever the body says.
pub async fn send(request: http::Request<Vec<u8>>) -> io::Result<http::Response<Vec<u8>>> {
    let place = format!("{}{}", request.uri().host().unwrap_or_default(), request.uri().path());
    let failed = |cause: String| io::Error::other(format!("{place}: {cause}"));
    if !is_trusted_url(&request.uri().to_string()) {
        return Err(failed("it is not HTTPS".to_owned()));
    }
    let response = FETCHER.send(request.map(Into::into)).await.map_err(failed)?;
    if response.status().is_server_error() || response.status() == 429 {
        return Err(failed(format!("status {}", response.status())));
    }
    Ok(response.map(Into::into))
}

/// `None` if the answer is not a 200.
pub async fn get(url: &str, bearer: Option<&str>) -> io::Result<Option<Vec<u8>>> {
    let mut request = http::Request::get(url).header("user-agent", "berthgate").header("accept", "application/json");
    if let Some(token) = bearer {
        request = request.header("authorization", format!("Bearer {token}"));
    }
    let response = send(request.body(Vec::new()).map_err(io::Error::other)?).await?;
    Ok((response.status() == 200).then(|| response.into_body()))
}
