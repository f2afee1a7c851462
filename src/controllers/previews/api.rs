//! `/api/*`, with the fields and statuses of mirage-ecs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use aws_sdk_ecs::types::DesiredStatus;
use aws_smithy_types::date_time::Format;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

use super::consent::Consent;
use super::detach::detached;
use super::error::{Result, invalid};
use super::fields::Fields;
use super::manager::Manager;
use super::task_cache::{Entry, MASK};
use super::{counts, purge};
use crate::discovery::{own_address, short_name};

type WithManager = State<Arc<Manager>>;

pub fn router() -> Router<Arc<Manager>> {
    let ok = |()| Json(json!({"result": "ok"}));
    Router::new()
        .route("/api/list", get(list))
        .route(
            "/api/launch",
            post(async move |State(it): WithManager, fields| detached(it.launch(fields)).await.map(ok)),
        )
        .route(
            "/api/terminate",
            post(async move |State(it): WithManager, fields| {
                detached(it.terminate(fields, Consent::Any)).await.map(ok)
            }),
        )
        .route("/api/logs", get(logs))
        .route("/api/access", get(access))
        .route("/api/purge", post(start_purge))
}

async fn list(State(manager): WithManager, fields: Fields) -> Response {
    let wanted: &[_] = match fields.one("status") {
        Some("stopped") => &[DesiredStatus::Stopped],
        Some("all") => &[DesiredStatus::Running, DesiredStatus::Stopped],
        _ => &[DesiredStatus::Running],
    };
    match describe_all(&manager, wanted).await {
        Ok(tasks) => Json(json!({"result": tasks})).into_response(),
        Err(error) => (error.status(), Json(json!({"result": null, "message": error.to_string()}))).into_response(),
    }
}

async fn describe_all(manager: &Manager, wanted: &[DesiredStatus]) -> Result<Vec<Value>> {
    let mut entries = Vec::new();
    let mut tasks = Vec::new();
    for desired in wanted {
        entries.extend(manager.task_cache.tasks(desired.clone(), Duration::ZERO).await?);
    }
    entries.sort_by(|a, b| a.member.name.cmp(&b.member.name));
    for entry in entries {
        tasks.push(describe(manager, &entry).await?);
    }
    Ok(tasks)
}

async fn describe(manager: &Manager, entry: &Entry) -> Result<Value> {
    let task = &entry.task;
    let definition = manager.definitions.get(entry.definition()).await;
    // The definition of a stopped task may have been deleted.
    let definition = if entry.is_stopped() { definition.ok() } else { Some(definition?) };
    let ports: BTreeMap<_, _> =
        definition.iter().flat_map(|it| &it.containers).filter_map(|it| Some((&it.name, it.port?))).collect();
    let started = task.started_at().and_then(|time| time.fmt(Format::DateTime).ok());
    let spec = manager.spec();
    let masked = || spec.parameters.iter().filter(|parameter| parameter.mask);
    let mut environment: BTreeMap<_, _> = entry.environment().collect();
    for name in masked().filter_map(|parameter| parameter.env.as_deref()) {
        if let Some(value) = environment.get_mut(name) {
            *value = MASK;
        }
    }
    let tags = task.tags().iter().map(|tag| {
        let is_masked = masked().any(|parameter| tag.key() == Some(&parameter.name));
        json!({"Key": tag.key(), "Value": if is_masked { Some(MASK) } else { tag.value() }})
    });
    let mut described = json!({
        "id": task.task_arn(),
        "short_id": entry.id(),
        "subdomain": entry.member.name,
        "branch": environment.get("GIT_BRANCH").unwrap_or(&""),
        "taskdef": short_name(entry.definition()),
        "ipaddress": own_address(task).filter(|ip| ip.is_ipv4()).map(|ip| ip.to_string()).unwrap_or_default(),
        "created": started.as_deref().unwrap_or("0001-01-01T00:00:00Z"),
        "last_status": entry.status(),
        "port_map": ports,
        "env": environment,
        "tags": tags.collect::<Value>(),
    });
    if let Some(reason) = entry.stop_reason() {
        described["stopped_reason"] = reason.into();
    }
    Ok(described)
}

async fn logs(State(manager): WithManager, fields: Fields) -> Result<Json<Value>> {
    let lines = manager.logs(&fields).await?;
    Ok(Json(json!({"result": (!lines.is_empty()).then_some(lines)})))
}

async fn access(State(manager): WithManager, fields: Fields) -> Result<Json<Value>> {
    // mirage-ecs takes any other text for a day, and the answer says so.
    let seconds = fields.one("duration").and_then(|text| text.parse().ok()).filter(|it| *it > 0).unwrap_or(86_400);
    if seconds > counts::LONGEST.as_secs() {
        return invalid(format!("duration is longer than the limit of {} seconds", counts::LONGEST.as_secs()));
    }
    let sum: u64 = manager.counts.visits(&[fields.subdomain()?], Duration::from_secs(seconds)).await?.iter().sum();
    Ok(Json(json!({"result": "ok", "duration": seconds, "sum": sum})))
}

async fn start_purge(State(manager): WithManager, fields: Fields) -> Result<Json<Value>> {
    tokio::spawn(manager.purge(purge::Rules::new(&fields)?));
    Ok(Json(json!({"result": "accepted"})))
}
