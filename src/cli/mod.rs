//! The command line, and the wiring of a running instance.

mod access_log;
mod args;
mod background;
mod config_source;
mod control;
mod iam;
mod output;
mod probe;
mod remote;
mod run;
mod sidecar;
mod supervisor;

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use args::{Arguments, Command};
use clap::{CommandFactory, Parser};
use output::print;

use crate::aws::Aws;
use crate::certs::{self, Certificate};
use crate::config::{self, Location, Overrides};
use crate::telemetry;

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // Pingora and the SDK would each choose one, and rustls refuses to guess between two.
    _ = crate::net::tls::crypto().install_default();
    let outcome =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Into::into).and_then(|runtime| {
            let outcome = runtime.block_on(execute(arguments.command));
            // A read from a hung file system must not hold up the exit.
            runtime.shutdown_background();
            outcome
        });
    telemetry::flush();
    match outcome {
        Ok(code) => code,
        Err(error) => {
            for line in format!("{error:#}").lines().take(20) {
                _ = writeln!(std::io::stderr(), "{}", config::shorten(line));
            }
            ExitCode::FAILURE
        }
    }
}

async fn execute(command: Command) -> Result<ExitCode> {
    match command {
        Command::Run(options) => {
            telemetry::start(options.log_level);
            run::Instance::start(Aws::default(), options.settings.source()?).await?.serve().await;
        }
        #[cfg(feature = "demo")]
        Command::Demo { listen, admin } => {
            telemetry::start(tracing::Level::INFO);
            let demo = crate::demo::Demo::start().await?;
            let overrides = Overrides { listen: Some(listen), admin: Some(admin), ..Overrides::default() };
            let source = config_source::ConfigSource::fixed(demo.config(), overrides);
            let instance = run::Instance::start(Aws::stand_in(demo.endpoint()), source).await?;
            let shared = instance.shared;
            let proxy = instance.addresses[0];
            let guide = demo.guide(proxy, instance.addresses[1], instance.admin);
            tokio::spawn(async move {
                while !shared.is_ready() {
                    tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                }
                print(guide);
                demo.roll(proxy).await;
            });
            instance.serve().await;
        }
        #[cfg(feature = "demo")]
        Command::DemoAws => crate::demo::remote::serve().await?,
        Command::Check { config } => {
            let location = &config;
            let config = offline(&config)?;
            config_source::check_users(&config).map_err(|cause| anyhow::anyhow!("{location}: {cause}"))?;
            for (at, files) in config.certificates.iter().enumerate() {
                let dated = |it: Certificate| it.check_dates().map_err(|cause| format!("{}: {cause}", files.cert_file));
                certs::files::load(files)
                    .and_then(dated)
                    .map_err(|cause| anyhow::anyhow!("{location}: certificates.{at}: {cause}"))?;
            }
            print(format_args!(
                "The file is valid: {} routes, {} upstreams.\n",
                config.routes.len(),
                config.upstreams.len()
            ));
        }
        Command::Routes { json, admin } => remote::routes(&admin, json).await?,
        Command::Explain { url, method, header, json, admin } => {
            remote::explain(&admin, &url, &method, &header, json).await?
        }
        Command::Healthcheck { url: Some(url), .. } => {
            let probe = url.parse::<probe::Probe>().map_err(anyhow::Error::msg).context("--url is not valid")?;
            probe.check().await?;
        }
        Command::Healthcheck { url: None, admin } => remote::healthcheck(&admin).await?,
        Command::Sidecar { linger } => sidecar::run(linger.0).await?,
        Command::Import(source) => {
            let imported = match source {
                args::Import::Nginx { file } => crate::import::nginx(&file),
                args::Import::Mirage { file, domain, default_port, compat_v1, task_definition: task_definitions } => {
                    let flags = crate::import::MirageFlags { domain, default_port, compat_v1, task_definitions };
                    crate::import::mirage(&file, &flags)
                }
            };
            let imported = imported.map_err(anyhow::Error::msg)?;
            print(imported.yaml);
            imported.notes.iter().for_each(|note| _ = writeln!(std::io::stderr(), "{note}"));
            if imported.changes_behaviour {
                return Ok(ExitCode::from(3));
            }
        }
        Command::IamPolicy(settings) => {
            let source = settings.source()?;
            let config = source.peek(&Aws::default()).await.map_err(anyhow::Error::msg)?;
            let policy = iam::policy(config, source.location.as_ref());
            if policy["Statement"].as_array().is_some_and(Vec::is_empty) {
                _ = writeln!(std::io::stderr(), "This configuration makes no AWS call, so it needs no policy.");
            }
            print(format_args!("{policy:#}\n"));
        }
        Command::Schema => print(format_args!("{:#}\n", config::schema())),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "berthgate", &mut script);
            print(String::from_utf8_lossy(&script));
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Loads a file without the network, so without fetching its secrets.
fn offline(location: &Location) -> Result<config::Config> {
    let Location::Disk(path) = location else {
        anyhow::bail!("{location}: this command uses no network; copy the file first, with `aws s3 cp`");
    };
    let bytes = config::text::read(path).with_context(|| format!("{location}: cannot read it"))?;
    config_source::parse(&bytes, &location.to_string(), &Overrides::default()).map_err(anyhow::Error::msg)
}
