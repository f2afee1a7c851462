//! One health check, made by pingora-load-balancing on a new connection.

use std::sync::{Arc, LazyLock};

use pingora_core::connectors::ConnectorOptions;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::ALPN;
use pingora_core::{Error, ErrorType, OrErr, Result};
use pingora_load_balancing::health_check::{HealthCheck, HttpHealthCheck, TcpHealthCheck};

use super::socket::Dial;
use crate::config::{self, Protocol};
use crate::upstream::backend::Backend;
use crate::upstream::dial::Dialer;
use crate::upstream::pool::Pool;

/// One serves all backends, since making it reads the system's CA certificates.
static TCP_CHECK: LazyLock<Box<TcpHealthCheck>> = LazyLock::new(|| {
    let mut check = TcpHealthCheck::new();
    check.peer_template.options.connection_timeout = None;
    check
});

pub struct Check {
    pub backend: Arc<Backend>,
    pub settings: config::HealthCheck,
    host: String,
    protocol: Protocol,
    dialer: Dialer,
}

impl Check {
    pub fn new(pool: &Pool, backend: &Arc<Backend>, settings: &config::HealthCheck) -> Self {
        Self {
            backend: backend.clone(),
            settings: settings.clone(),
            host: pool.fixed_host.clone().unwrap_or_else(|| backend.address.to_string()),
            protocol: pool.spec.protocol(),
            dialer: pool.dialer.clone(),
        }
    }

    /// The error says why it failed.
    pub async fn run(&self) -> Result<(), String> {
        let Ok(outcome) = tokio::time::timeout(self.settings.timeout.0, self.ask()).await else {
            return Err("no answer in time".to_owned());
        };
        let Err(error) = outcome else { return Ok(()) };
        match error.etype {
            ErrorType::HTTPStatus(status) if self.settings.status.iter().any(|it| it.0.contains(&status)) => Ok(()),
            ErrorType::HTTPStatus(status) => Err(format!("status {status}")),
            _ => Err(error.root_cause().to_string().trim().to_owned()),
        }
    }

    async fn ask(&self) -> Result<()> {
        let target = pingora_load_balancing::Backend::new(&self.backend.address.to_string())?;
        if self.settings.tcp { TCP_CHECK.check(&target).await } else { self.http_check()?.check(&target).await }
    }

    /// It ends with the status as an error, so that Pingora does not wait for a body, which may be endless.
    fn http_check(&self) -> Result<HttpHealthCheck> {
        // TLS is the dialer's, so Pingora needs no CA certificates.
        let options = ConnectorOptions { ca_file: Some("/dev/null".to_owned()), ..ConnectorOptions::new(1) };
        let mut check = HttpHealthCheck::new_custom("backend", false, Connector::new(Some(options)));
        check.validator = Some(Box::new(|head| Error::err(ErrorType::HTTPStatus(head.status.as_u16()))));

        let is_h2 = self.protocol.is_h2();
        let options = &mut check.peer_template.options;
        options.custom_l4 = Some(Arc::new(Dial { dialer: self.dialer.clone(), backend: self.backend.clone(), is_h2 }));
        options.alpn = if is_h2 { ALPN::H2 } else { ALPN::H1 };
        options.connection_timeout = None;
        options.read_timeout = None;

        let request = &mut check.req;
        request.insert_header("User-Agent", "berthgate-health-check")?;
        if is_h2 {
            let scheme = if self.protocol.is_tls() { "https" } else { "http" };
            let url = format!("{scheme}://{}{}", self.host, self.settings.path);
            request.set_uri(url.parse().or_err(ErrorType::InvalidHTTPHeader, "the path is not valid")?);
            request.remove_header("Host");
        } else {
            request.set_raw_path(self.settings.path.as_bytes())?;
            request.insert_header("Host", &self.host)?;
            request.insert_header("Connection", "close")?;
        }
        Ok(check)
    }
}
