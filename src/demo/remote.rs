//! `berthgate demo-aws`: the stand-in AWS alone, steered by another program. Benchmarks and tests use it.
//!
//! Each line of standard input is a [`Command`] as JSON, and gets one line of JSON on standard output.
//! The command is hidden, and no release promises to keep it.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::IpAddr;
use std::time::UNIX_EPOCH;

use anyhow::Context;
use serde::Deserialize;
use serde_json::{Value, json};

use super::aws::{Aws, Behaviour, Definition, Deployment, Fault, Network, Stop, Task};

/// Each stands for the method of [`Aws`] with its name.
#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
enum Command {
    Endpoint,
    AddCluster { cluster: String },
    Define { family: String, port: u16 },
    PutService { cluster: String, name: String, tags: BTreeMap<String, String> },
    RemoveService { cluster: String, name: String },
    RunTask { cluster: String, service: String, definition: String, ip: IpAddr },
    BeginStop { id: String },
    StopTask { id: String },
    TagTask { id: String, tags: BTreeMap<String, String> },
    StartDeployment { cluster: String, service: String, definition: String, desired_count: usize },
    Deployment { cluster: String, service: String },
    FinishDeployment { cluster: String, service: String },
    Scale { cluster: String, name: String, definition: String, count: usize },
    Behave { family: String, held: bool, deaf: bool, fails_with: Option<String> },
    Fail { calls: String, fault: Fault },
    Heal,
    Inputs { action: String },
    RecordCalls,
    TakeCalls,
}

/// Serves until standard input ends.
pub async fn serve() -> anyhow::Result<()> {
    let aws = Aws::start().await.context("cannot open a loopback port")?;
    tokio::task::spawn_blocking(move || {
        for line in std::io::stdin().lines() {
            let command = serde_json::from_str(&line?).context("cannot read the command")?;
            writeln!(std::io::stdout(), "{}", execute(&aws, command))?;
        }
        Ok(())
    })
    .await?
}

fn execute(aws: &Aws, command: Command) -> Value {
    match command {
        Command::Endpoint => return json!(aws.endpoint()),
        Command::AddCluster { cluster } => aws.add_cluster(&cluster),
        Command::Define { family, port } => return json!(aws.define(Definition::new(&family, Network::Awsvpc, port))),
        Command::PutService { cluster, name, tags } => aws.put_service(&cluster, &name, &borrowed(&tags)),
        Command::RemoveService { cluster, name } => aws.remove_service(&cluster, &name),
        Command::RunTask { cluster, service, definition, ip } => {
            return json!(aws.run_task(&cluster, Task::new(&service, &definition, ip)));
        }
        Command::BeginStop { id } => aws.begin_stop(&id),
        Command::StopTask { id } => aws.stop_task(&id),
        Command::TagTask { id, tags } => aws.tag_task(&id, &borrowed(&tags)),
        Command::StartDeployment { cluster, service, definition, desired_count } => {
            return json!(aws.start_deployment(&cluster, &service, &definition, desired_count));
        }
        Command::Deployment { cluster, service } => return json!(aws.deployment(&cluster, &service).map(describe)),
        Command::FinishDeployment { cluster, service } => aws.finish_deployment(&cluster, &service),
        Command::Scale { cluster, name, definition, count } => aws.scale(&cluster, &name, &definition, count),
        Command::Behave { family, held, deaf, fails_with } => {
            let end = fails_with.as_deref().map(Stop::failed);
            aws.behave(&family, Behaviour { held, deaf, end, ..Behaviour::default() });
        }
        Command::Fail { calls, fault } => aws.fail(&calls, fault),
        Command::Heal => aws.heal(),
        Command::Inputs { action } => return json!(aws.inputs(&action)),
        Command::RecordCalls => aws.record_calls(),
        Command::TakeCalls => return json!(aws.take_calls()),
    }
    Value::Null
}

fn borrowed(tags: &BTreeMap<String, String>) -> Vec<(&str, &str)> {
    tags.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect()
}

/// Times are in seconds since 1970.
fn describe(deployment: Deployment) -> Value {
    let stop_calls = deployment.stop_calls.iter().map(|time| time.duration_since(UNIX_EPOCH).unwrap_or_default());
    let stop_calls: Vec<_> = stop_calls.map(|time| time.as_secs_f64()).collect();
    json!({"id": deployment.id, "state": deployment.state, "stop_calls": stop_calls})
}
