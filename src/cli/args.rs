//! Commands, flags and their variables. The comments are the help text.

use clap::{Args, Parser, Subcommand};

use super::config_source::ConfigSource;
use crate::config::{Address, Glob, Location, Overrides, Server, Span, Url};

const LINGER: &str = "15s";

/// A load balancer for Amazon ECS: tag a service and it is routed.
#[derive(Parser)]
#[command(name = "berthgate", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Serve traffic.
    ///
    /// No file is needed with --namespace, --cluster or --forward. A flag overrides the file.
    /// API_ENDPOINT=host[:port] means --forward https://host[:port].
    Run(Run),
    /// Try berthgate on loopback, with a stand-in for AWS and sample services.
    #[cfg(feature = "demo")]
    Demo {
        /// Where clients connect.
        #[arg(long, value_name = "ADDR", env = "BERTHGATE_LISTEN", default_value = "127.0.0.1:8080")]
        listen: Address,
        /// The admin port.
        #[arg(long, value_name = "ADDR", env = "BERTHGATE_ADMIN", default_value = "127.0.0.1:9090")]
        admin: Address,
    },
    /// Run only the demo's stand-in for AWS, steered over standard input.
    #[cfg(feature = "demo")]
    #[command(hide = true)]
    DemoAws,
    /// Validate a configuration file, without the network.
    Check {
        #[arg(short, long, value_name = "FILE", env = "BERTHGATE_CONFIG")]
        config: Location,
    },
    /// Show the running instance's routes, backends and problems.
    Routes {
        /// Print JSON.
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        admin: Remote,
    },
    /// Show which route takes a URL and why, and which backends would serve it.
    Explain {
        url: String,
        /// The request's method, for routes with `when`.
        #[arg(short = 'X', long, default_value = "GET")]
        method: String,
        /// A header of the request, as `name: value`. May repeat.
        #[arg(short = 'H', long)]
        header: Vec<String>,
        /// Print JSON.
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        admin: Remote,
    },
    /// Exit with 0 once the running instance is ready, and while it drains. For a container's health check.
    Healthcheck {
        /// Check an application instead: http://HOST:PORT/PATH must answer 200 to 399, and tcp://HOST:PORT must accept.
        // Parsed later, because clap would print a refused value, and with it any password.
        #[arg(long, value_name = "URL")]
        url: Option<String>,
        #[command(flatten)]
        admin: Remote,
    },
    /// Run beside an application, and hold back its SIGTERM until berthgate has let go of the task.
    ///
    /// ECS stops a container only after those that depend on it. So make this one depend on the application.
    Sidecar {
        /// How long to go on running after SIGTERM. It must be shorter than the container's stopTimeout.
        #[arg(long, value_name = "TIME", env = "BERTHGATE_LINGER", default_value = LINGER, value_parser = linger)]
        linger: Span,
    },
    /// Turn another proxy's configuration into berthgate's.
    #[command(subcommand)]
    Import(Import),
    /// Print the smallest IAM policy that a configuration needs.
    IamPolicy(Settings),
    /// Print the configuration's JSON Schema, for editors.
    Schema,
    /// Print a completion script for a shell.
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub enum Import {
    /// Print YAML for an nginx.conf, or for a file of `server` blocks.
    ///
    /// What is left out goes to standard error with its line. The exit code is 3 if that changes behaviour.
    Nginx { file: std::path::PathBuf },
    /// Print YAML for a mirage-ecs configuration. Give the flags that mirage-ecs runs with.
    ///
    /// What is left out goes to standard error with its line. The exit code is 3 if that changes behaviour.
    Mirage {
        file: std::path::PathBuf,
        /// The domain, where the file names no hosts.
        #[arg(long, env = "MIRAGE_DOMAIN", default_value = ".local")]
        domain: String,
        /// The listener's and the containers' port, where the file names none.
        #[arg(long, value_name = "PORT", env = "MIRAGE_DEFAULT_PORT", default_value = "80", value_parser = port_or_80)]
        default_port: u16,
        /// The API takes forms too, and SUBDOMAIN is in base64.
        #[arg(long, env = "MIRAGE_COMPAT_V1", value_parser = clap::builder::FalseyValueParser::new())]
        compat_v1: bool,
        /// A family that may be launched besides the file's defaults, or a pattern like 'shop-*'. May repeat.
        #[arg(long, value_name = "FAMILY", value_parser = |text: &str| text.parse::<Glob>().map(|_| text.to_owned()))]
        task_definition: Vec<String>,
    },
}

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    pub settings: Settings,
    /// The least important messages to write to standard error: error, warn or info.
    #[arg(long, value_name = "LEVEL", env = "BERTHGATE_LOG_LEVEL", default_value = "info")]
    pub log_level: tracing::Level,
}

/// Where a configuration comes from.
#[derive(Args)]
pub struct Settings {
    /// A YAML file, or s3://bucket/key. It is read again when it changes.
    #[arg(short, long, value_name = "FILE", env = "BERTHGATE_CONFIG")]
    config: Option<String>,
    /// The whole configuration as text, in place of a file. For a task definition.
    #[arg(long, value_name = "YAML", env = "BERTHGATE_CONFIG_YAML", hide_env_values = true)]
    config_yaml: Option<String>,
    /// A Cloud Map namespace to watch for tagged services. May repeat.
    #[arg(long, value_name = "NAME|ID", env = "BERTHGATE_NAMESPACE", value_delimiter = ',')]
    namespace: Vec<String>,
    /// An ECS cluster to watch for tagged services. May repeat.
    #[arg(long, value_name = "NAME", env = "BERTHGATE_CLUSTER", value_delimiter = ',')]
    cluster: Vec<String>,
    /// Pass all traffic that no other route takes on to this URL.
    #[arg(long, value_name = "URL", env = "BERTHGATE_FORWARD")]
    forward: Option<String>,
    /// Where clients connect. Default: 0.0.0.0:8080.
    #[arg(long, value_name = "ADDR", env = "BERTHGATE_LISTEN")]
    listen: Option<Address>,
    /// The admin port. Default: 0.0.0.0:9090.
    #[arg(long, value_name = "ADDR", env = "BERTHGATE_ADMIN")]
    admin: Option<Address>,
}

/// How to reach a running instance.
#[derive(Args)]
pub struct Remote {
    /// The instance's admin port.
    #[arg(long = "admin", value_name = "ADDR", env = "BERTHGATE_ADMIN", default_value = "127.0.0.1:9090", value_parser = remote)]
    pub address: Server,
    /// Its admin.token, if it is not on loopback.
    #[arg(long, env = "BERTHGATE_ADMIN_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
}

/// Takes what `run --admin` takes, so that one variable serves both, and host names too.
fn remote(text: &str) -> Result<Server, String> {
    match text.parse::<Address>() {
        Ok(Address(any)) if any.ip().is_unspecified() => {
            Ok(Server { host: if any.is_ipv4() { "127.0.0.1" } else { "::1" }.to_owned(), port: Some(any.port()) })
        }
        _ => text.trim_start_matches("http://").trim_end_matches('/').parse(),
    }
}

/// To mirage-ecs, 0 and an empty variable both mean its default.
fn port_or_80(text: &str) -> Result<u16, std::num::ParseIntError> {
    given(text).map_or(Ok(0), |port| port.parse()).map(|port| if port == 0 { 80 } else { port })
}

fn linger(text: &str) -> Result<Span, String> {
    given(text).as_deref().unwrap_or(LINGER).parse()
}

/// An empty variable counts as unset, as templates often leave one so.
fn given(text: impl AsRef<str>) -> Option<String> {
    Some(text.as_ref().trim().to_owned()).filter(|text| !text.is_empty())
}

impl Settings {
    pub fn source(&self) -> anyhow::Result<ConfigSource> {
        let inline = self.config_yaml.clone().filter(|yaml| given(yaml).is_some());
        match (self.config.as_ref().and_then(given), inline) {
            (Some(_), Some(_)) => anyhow::bail!("give either --config or --config-yaml, not both"),
            (None, Some(yaml)) => Ok(ConfigSource::fixed(yaml, self.overrides()?)),
            (file, None) => ConfigSource::new(
                file.map(|file| file.parse()).transpose().map_err(anyhow::Error::msg)?,
                self.overrides()?,
            ),
        }
    }

    fn overrides(&self) -> anyhow::Result<Overrides> {
        let endpoint = std::env::var("API_ENDPOINT").ok().as_ref().and_then(given);
        let endpoint =
            endpoint.map(|host| ("API_ENDPOINT", if host.contains("://") { host } else { format!("https://{host}") }));
        let forward = self.forward.as_ref().and_then(given).map(|url| ("--forward", url)).or(endpoint);
        let forward = forward.map(|(name, url)| url.parse::<Url>().map_err(|cause| anyhow::anyhow!("{name}: {cause}")));
        Ok(Overrides {
            namespaces: self.namespace.iter().filter_map(given).collect(),
            clusters: self.cluster.iter().filter_map(given).collect(),
            forward: forward.transpose()?,
            listen: self.listen,
            admin: self.admin,
        })
    }
}
