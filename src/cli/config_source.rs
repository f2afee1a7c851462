//! Where the configuration comes from, and the watch on it.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::mpsc;

use crate::aws::Aws;
use crate::certs::{self, Certificate};
use crate::config::{self, Config, Location, Overrides, text};
use crate::telemetry::metrics::RELOADS;
use crate::telemetry::{Problem, problems};

/// Content is polled, since EFS and S3 send no notice of a change.
const DISK_POLL: Duration = Duration::from_secs(1);
/// A file must stay the same for this long, so that one which is being written is not taken for whole.
const SETTLE: Duration = Duration::from_millis(100);
/// How often a file that failed is tried again unchanged, since a secret or a CA file may have appeared.
const RETRY_POLLS: u32 = 10;

/// A configuration with its secrets fetched, and the certificates of its files.
pub struct Loaded {
    pub config: Config,
    pub certificates: Vec<Certificate>,
}

pub struct ConfigSource {
    pub location: Option<Location>,
    overrides: Overrides,
    /// As last read.
    bytes: Vec<u8>,
}

impl ConfigSource {
    pub fn new(location: Option<Location>, overrides: Overrides) -> anyhow::Result<Self> {
        anyhow::ensure!(
            location.is_some() || overrides.name_a_source(),
            "there is nothing to route; give -c FILE, --namespace, --cluster or --forward"
        );
        Ok(Self { location, overrides, bytes: Vec::new() })
    }

    pub fn fixed(yaml: String, overrides: Overrides) -> Self {
        Self { location: None, overrides, bytes: yaml.into_bytes() }
    }

    pub async fn first(&mut self, aws: &Aws) -> Result<Loaded, String> {
        self.bytes = self.read(aws).await?;
        self.load(aws).await
    }

    /// The configuration without its secrets, which the caller may have no right to read.
    pub async fn peek(&self, aws: &Aws) -> Result<Config, String> {
        parse(&self.read(aws).await?, &self.name(), &self.overrides)
    }

    /// Sends each new configuration that is valid. A faulty one is reported, and the last good one stays.
    pub async fn watch(
        mut self,
        aws: Arc<Aws>,
        mut hangup: Signal,
        mut interval: Duration,
        loaded: mpsc::Sender<Loaded>,
    ) {
        let mut failed_polls = None;
        loop {
            let poll = if matches!(self.location, Some(Location::S3 { .. })) { interval } else { DISK_POLL };
            let asked = tokio::time::timeout(poll, hangup.recv()).await.is_ok();
            failed_polls = failed_polls.map(|polls: u32| (polls + 1) % RETRY_POLLS);
            let outcome = match self.read(&aws).await {
                Ok(bytes) if !asked && bytes == self.bytes && failed_polls != Some(0) => continue,
                Ok(bytes) if !asked && !self.stays(&aws, &bytes).await => continue,
                // Flags make an empty file valid, but one that had content has more likely been cut short.
                Ok(bytes) if config::is_blank(&bytes) && !config::is_blank(&self.bytes) => Err(format!(
                    "{}: the file is empty, or holds only comments; write {{}} to mean no routes",
                    self.name()
                )),
                Ok(bytes) => {
                    self.bytes = bytes;
                    self.load(&aws).await
                }
                Err(cause) => {
                    failed_polls = Some(RETRY_POLLS - 1);
                    Err(cause)
                }
            };
            let faults = outcome.as_ref().err().into_iter().flat_map(|faults| faults.lines());
            let faults = faults.map(|fault| format!("{} (the last good configuration stays)", config::shorten(fault)));
            problems::report("configuration", faults.map(|fault| Problem::new("configuration", fault)));
            RELOADS.with_label_values(&[if outcome.is_ok() { "ok" } else { "error" }]).inc();
            failed_polls = outcome.is_err().then(|| failed_polls.unwrap_or(0));
            if let Ok(next) = outcome {
                interval = next.config.discovery.interval.0;
                _ = loaded.send(next).await;
            }
        }
    }

    async fn stays(&self, aws: &Aws, bytes: &[u8]) -> bool {
        tokio::time::sleep(SETTLE).await;
        self.read(aws).await.is_ok_and(|again| again == bytes)
    }

    async fn read(&self, aws: &Aws) -> Result<Vec<u8>, String> {
        let Some(location) = &self.location else { return Ok(self.bytes.clone()) };
        match aws.read(location, text::MAX_FILE).await {
            Ok(Some(object)) => Ok(object.bytes),
            Ok(None) => Err(format!("{location}: there is no such file")),
            Err(error) => Err(format!("{location}: {error}")),
        }
    }

    async fn load(&self, aws: &Aws) -> Result<Loaded, String> {
        // This reads files, and a network file system can hang.
        let bytes = self.bytes.clone();
        let name = self.name();
        let overrides = self.overrides.clone();
        let read = tokio::task::spawn_blocking(move || {
            let config = parse(&bytes, &name, &overrides)?;
            check_users(&config).map_err(|cause| format!("{name}: {cause}"))?;
            let certificates: Result<_, _> = config.certificates.iter().map(certs::files::load).collect();
            Ok::<_, String>(Loaded {
                certificates: certificates.map_err(|cause| format!("{name}: certificates: {cause}"))?,
                config,
            })
        });
        let mut loaded = read.await.map_err(|error| error.to_string())??;
        aws.fetch_secrets(&mut loaded.config).await.map_err(|cause| format!("{}: {cause}", self.name()))?;
        if let Some(previews) = loaded.config.previews.as_mut().filter(|previews| previews.cluster.is_none()) {
            let unknown =
                || format!("{}: previews.cluster: ECS does not say which cluster this is; name one", self.name());
            previews.cluster = Some(crate::aws::own_task().await.and_then(|own| own.cluster).ok_or_else(unknown)?);
        }
        for (name, auth) in &loaded.config.auth {
            auth.check(name, &loaded.config.auth)
                .map_err(|fault| fault.under(name).under("auth").in_file(&self.name()))?;
        }
        Ok(loaded)
    }

    fn name(&self) -> String {
        let inline = || if self.bytes.is_empty() { "the flags" } else { "--config-yaml" }.to_owned();
        self.location.as_ref().map_or_else(inline, ToString::to_string)
    }
}

pub fn check_users(config: &Config) -> Result<(), String> {
    let mut files = config.auth.values().flat_map(|auth| &auth.basic).flat_map(|basic| &basic.users_file);
    files.try_for_each(|file| crate::auth::basic::read(file).map(drop))
}

pub fn parse(bytes: &[u8], name: &str, overrides: &Overrides) -> Result<Config, String> {
    config::load(bytes, overrides, &|variable| std::env::var(variable).ok()).map_err(|fault| fault.in_file(name))
}
