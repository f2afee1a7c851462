//! The page on which people launch, watch and stop previews, at the paths that mirage-ecs has.

mod actions;
mod escape;
mod form;
mod list;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use aws_sdk_ecs::types::DesiredStatus;
use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};

use super::error::{Error, Result};
use super::fields::Fields;
use super::history::{self, History};
use super::launches::routed_ports;
use super::logs::Range;
use super::manager::Manager;
use crate::auth::signed_cookie;
use crate::config::Secret;

type WithManager = State<Arc<Manager>>;
/// An error as text, for people.
type Answer<T> = std::result::Result<T, (StatusCode, String)>;

/// How old a list may be. Every open page asks for one every two seconds.
const FRESH: Duration = Duration::from_millis(1500);

const STYLE: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 9] = [
    ("/assets/style.css", STYLE, include_str!("../../../admin/dashboard/style.css")),
    ("/assets/page.css", STYLE, include_str!("page.css")),
    ("/assets/page.js", SCRIPT, include_str!("page.js")),
    ("/assets/ask.js", SCRIPT, include_str!("ask.js")),
    ("/assets/dom.js", SCRIPT, include_str!("dom.js")),
    ("/assets/draft.js", SCRIPT, include_str!("draft.js")),
    ("/assets/forms.js", SCRIPT, include_str!("forms.js")),
    ("/assets/list.js", SCRIPT, include_str!("list.js")),
    ("/assets/viewer.js", SCRIPT, include_str!("viewer.js")),
];

pub fn router(manager: &Arc<Manager>) -> Router<Arc<Manager>> {
    let assets = ASSETS.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    assets
        .route(
            "/",
            get(async |State(it): WithManager| {
                Html(include_str!("index.html").replace("<!-- launcher -->", &form::launcher(&it.spec())))
            }),
        )
        .route("/launcher", get(launcher))
        .route("/list", get(list))
        .route("/logs", get(logs))
        .route(
            "/trace/{task}",
            get(async |State(it): WithManager, Path(id): Path<String>| it.trace(&id).await.map_err(as_text)),
        )
        .route("/launch", post(actions::launch))
        .route("/terminate", post(actions::terminate))
        .route_layer(axum::middleware::map_response_with_state(manager.clone(), set_cookie))
}

/// With `subdomain`, the form is filled in to relaunch that preview.
async fn launcher(State(manager): WithManager, fields: Result<Fields>) -> Answer<Html<String>> {
    let fields = fields.map_err(as_text)?;
    let Some(name) = fields.one("subdomain") else { return Ok(Html(form::launcher(&manager.spec()))) };
    let histories = histories(&manager).await.map_err(as_text)?;
    let form = histories.get(name).and_then(|history| form::relauncher(&manager.spec(), history));
    form.map(Html).ok_or((StatusCode::NOT_FOUND, "ECS no longer lists a task of this preview.\n".to_owned()))
}

async fn list(State(manager): WithManager, headers: HeaderMap) -> Answer<Html<String>> {
    let histories = histories(&manager).await.map_err(as_text)?;
    let host = headers.get("host").and_then(|value| value.to_str().ok()).unwrap_or_default();
    let inventory = manager.inventory_store.inventory();
    let listing = list::Listing {
        spec: &manager.spec(),
        previews: manager.previews(&inventory),
        routed_ports: routed_ports(&manager.config.load()),
        owners: &manager.owners.load(),
        failures: &manager.failures.lock(),
        port: host.rsplit_once(':').and_then(|(_, port)| port.parse().ok()),
    };
    Ok(Html(listing.render(&histories)))
}

async fn logs(State(manager): WithManager, fields: Result<Fields>) -> Answer<Response> {
    let fields = fields.map_err(as_text)?;
    if fields.one("task").is_none() {
        return Ok(manager.logs(&fields).await.map_err(as_text)?.join("\n").into_response());
    }
    logs_of_tasks(&manager, &fields).await.map_err(as_text)
}

/// The lines of the preview's tasks that `task` names, also after they have stopped. A header says whether all have.
async fn logs_of_tasks(manager: &Manager, fields: &Fields) -> Result<Response> {
    let range = Range::new(fields)?;
    let history = histories(manager).await?.remove(&fields.subdomain()?).unwrap_or_default();
    let mut tasks = history.running;
    tasks.extend(history.stopped.into_iter().map(|task| task.entry));
    tasks.retain(|entry| fields.all("task").any(|id| id == entry.id()));
    if tasks.is_empty() {
        return Err(Error::Failed("ECS no longer lists these tasks.".to_owned()));
    }
    let state = if tasks.iter().all(|entry| entry.is_stopped()) { "stopped" } else { "running" };
    Ok(([("x-berthgate-tasks", state)], manager.logs_of(&tasks, &range).await?.join("\n")).into_response())
}

async fn histories(manager: &Manager) -> Result<BTreeMap<String, History>> {
    let running = manager.task_cache.tasks(DesiredStatus::Running, FRESH).await?;
    let stopped = manager.task_cache.tasks(DesiredStatus::Stopped, FRESH).await?;
    Ok(history::by_name(&running, &stopped, &manager.definitions).await)
}

async fn set_cookie(State(manager): WithManager, mut response: Response) -> Response {
    let spec = manager.spec();
    let cookie = spec
        .auth
        .cookie_secret
        .as_ref()
        .and_then(Secret::reveal)
        .map(|secret| signed_cookie::issue(secret, &spec.domain));
    response.headers_mut().extend(cookie.and_then(|cookie| Some((header::SET_COOKIE, cookie.parse().ok()?))));
    response
}

fn as_text(error: Error) -> (StatusCode, String) {
    (error.status(), format!("{error}\n"))
}
