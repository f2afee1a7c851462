//! The SDK clients, and the pacing and counting of every call.

use std::error::Error as StdError;
use std::time::Duration;

use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::Credentials;
use aws_credential_types::provider::SharedCredentialsProvider;
use aws_sdk_ecs::error::{BoxError, ProvideErrorMetadata, SdkError};
use aws_sdk_servicediscovery::config::interceptors::BeforeTransmitInterceptorContextMut;
use aws_sdk_servicediscovery::config::{ConfigBag, Intercept, RuntimeComponents};
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use aws_smithy_http_client::tls::{self, TlsContext, TrustStore};
use aws_smithy_http_client::{Builder, Connector};
use aws_types::service_config::ServiceConfigKey;
use tokio::sync::{Mutex, OnceCell};

use super::settings::{OffThread, off_thread};
use super::{Error, Kind, pace};
use crate::config::{CaFile, text};
use crate::net::files;
use crate::telemetry::metrics::AWS_CALLS;

pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// The way to AWS. It looks for a region and credentials only when the first call is made.
#[derive(Default)]
pub struct Aws {
    stand_in: Option<String>,
    clients: OnceCell<Clients>,
    pub(super) credentials: Mutex<Option<Credentials>>,
    pub(super) pacer: pace::Pacer,
}

pub struct Clients {
    pub ecs: aws_sdk_ecs::Client,
    pub cloud_map: aws_sdk_servicediscovery::Client,
    pub(super) config: SdkConfig,
    pub(super) http: Connector,
}

impl Aws {
    /// Speaks only to `endpoint`, with dummy keys, whatever the environment says.
    #[cfg(feature = "demo")]
    pub fn stand_in(endpoint: String) -> Self {
        Self { stand_in: Some(endpoint), ..Self::default() }
    }

    /// Makes one paced and counted SDK call. `action` is its IAM name, such as `ecs:ListTasks`.
    pub async fn call<T, E, F>(&self, action: &'static str, send: impl FnOnce(&Clients) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, SdkError<E>>>,
        E: ProvideErrorMetadata + StdError + 'static,
    {
        let clients = self.clients(action).await?;
        self.pacer.wait(action).await;
        counted(action, send(clients).await.map_err(|error| Error::from_sdk(action, &error)))
    }

    pub(super) async fn clients(&self, action: &'static str) -> Result<&Clients, Error> {
        self.clients.get_or_try_init(|| self.connect(action)).await
    }

    async fn connect(&self, action: &'static str) -> Result<Clients, Error> {
        let mut trust = TrustStore::default();
        if let Some(path) = std::env::var_os("AWS_CA_BUNDLE").filter(|path| !path.is_empty() && self.stand_in.is_none())
        {
            let bundle = files::unblock(move || {
                // Parsed here first, because the SDK panics on a broken bundle.
                path.to_string_lossy().parse::<CaFile>().map_err(std::io::Error::other)?;
                text::read(path)
            });
            let faulty = |cause| Error::new(action, Kind::Other, format!("AWS_CA_BUNDLE: {cause}"));
            trust.add_pem_certificate(bundle.await.map_err(faulty)?);
        }
        let context = TlsContext::builder().with_trust_store(trust).build();
        let context = context.map_err(|error| Error::new(action, Kind::Other, error))?;
        let provider = tls::Provider::Rustls(CryptoMode::Ring);
        let shared = Builder::new().tls_provider(provider.clone()).tls_context(context.clone()).build_https();
        // The next round is the retry, so that every call is paced and counted.
        let retries = RetryConfig::disabled();
        let timeouts = TimeoutConfig::builder().connect_timeout(Duration::from_secs(3)).operation_timeout(CALL_TIMEOUT);
        let config = match &self.stand_in {
            Some(endpoint) => SdkConfig::builder()
                .behavior_version(BehaviorVersion::latest())
                .region(Region::from_static("eu-west-1"))
                .credentials_provider(SharedCredentialsProvider::new(Credentials::new(
                    "demo", "demo", None, None, "demo",
                )))
                .endpoint_url(endpoint)
                .http_client(shared)
                .retry_config(retries)
                .build(),
            None => {
                let loader = aws_config::defaults(BehaviorVersion::latest()).http_client(shared);
                let loaded = off_thread(loader.retry_config(retries).timeout_config(timeouts.build()).load()).await;
                let unreadable = |cause| format!("cannot read the AWS config and credentials files: {cause}");
                let config = loaded.map_err(|cause| Error::new(action, Kind::Other, unreadable(cause)))?;
                let provider = config.credentials_provider().map(OffThread).map(SharedCredentialsProvider::new);
                let mut config = config.into_builder();
                config.set_credentials_provider(provider);
                config.build()
            }
        };
        if config.region().is_none() {
            return Err(Error::new(action, Kind::Region, "no region is set"));
        }
        let mut cloud_map = aws_sdk_servicediscovery::config::Builder::from(&config);
        if let Some(endpoint) = custom_endpoint(&config, "ServiceDiscovery") {
            cloud_map = cloud_map.interceptor(ExactHost(endpoint));
        }
        Ok(Clients {
            ecs: aws_sdk_ecs::Client::new(&config),
            cloud_map: aws_sdk_servicediscovery::Client::from_conf(cloud_map.build()),
            http: Connector::builder().tls_provider(provider).tls_context(context).build(),
            config,
        })
    }
}

pub(super) fn counted<T>(action: &'static str, result: Result<T, Error>) -> Result<T, Error> {
    let outcome = match result.as_ref().map_err(|error| error.kind) {
        Ok(_) | Err(Kind::NotFound | Kind::Conflict) => "ok",
        Err(Kind::Throttled) => "throttled",
        Err(Kind::Denied) => "denied",
        Err(_) => "error",
    };
    AWS_CALLS.with_label_values(&[action, outcome]).inc();
    result
}

/// Undoes the `data-` that the SDK puts before the host of `DiscoverInstances`, even a custom one.
#[derive(Debug)]
struct ExactHost(String);

impl Intercept for ExactHost {
    fn name(&self) -> &'static str {
        "ExactHost"
    }

    fn modify_before_signing(
        &self,
        context: &mut BeforeTransmitInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let request = context.request_mut();
        if request.uri().starts_with(&self.0.replacen("://", "://data-", 1)) {
            let exact = request.uri().replacen("://data-", "://", 1);
            request.set_uri(exact)?;
        }
        Ok(())
    }
}

pub(super) fn custom_endpoint(config: &SdkConfig, service: &str) -> Option<String> {
    let key = ServiceConfigKey::builder().service_id(service).env("AWS_ENDPOINT_URL").profile("endpoint_url").build();
    let own = config.service_config().zip(key.ok()).and_then(|(settings, key)| settings.load_config(key));
    Some(own.as_deref().or(config.endpoint_url())?.trim_end_matches('/').to_owned())
}
