//! The page on which people launch, watch and stop previews, at the paths that mirage-ecs has.

mod html;

use std::sync::Arc;
use std::time::Duration;

use aws_sdk_ecs::types::DesiredStatus;
use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};

use super::detach::detached;
use super::error::{Error, Result};
use super::fields::Fields;
use super::manager::Manager;
use crate::auth::signed_cookie;
use crate::config::Secret;

type WithManager = State<Arc<Manager>>;
/// An error as text, for people.
type Answer<T> = std::result::Result<T, (StatusCode, String)>;

/// How old a list may be. Every open page asks for one every two seconds.
const FRESH: Duration = Duration::from_millis(1500);

const ASSETS: [(&str, &str, &str); 3] = [
    ("/assets/style.css", "text/css; charset=utf-8", include_str!("../../../admin/dashboard/style.css")),
    ("/assets/page.css", "text/css; charset=utf-8", include_str!("page.css")),
    ("/assets/page.js", "text/javascript; charset=utf-8", include_str!("page.js")),
];

pub fn router(manager: &Arc<Manager>) -> Router<Arc<Manager>> {
    let assets = ASSETS.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    assets
        .route(
            "/",
            get(async |State(it): WithManager| {
                Html(include_str!("index.html").replace("<!-- launcher -->", &html::launcher(&it.spec())))
            }),
        )
        .route("/launcher", get(async |State(it): WithManager| Html(html::launcher(&it.spec()))))
        .route("/list", get(list))
        .route("/logs", get(logs))
        .route(
            "/trace/{task}",
            get(async |State(it): WithManager, Path(id): Path<String>| it.trace(&id).await.map_err(as_text)),
        )
        .route("/launch", post(launch))
        .route("/terminate", post(terminate))
        .route_layer(axum::middleware::map_response_with_state(manager.clone(), set_cookie))
}

async fn list(State(manager): WithManager, headers: HeaderMap) -> Answer<Html<String>> {
    let running = manager.task_cache.tasks(DesiredStatus::Running, FRESH).await.map_err(as_text)?;
    let stopped = manager.task_cache.tasks(DesiredStatus::Stopped, FRESH).await.map_err(as_text)?;
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let port = text("host").rsplit_once(':').and_then(|(_, port)| port.parse().ok());
    let inventory = manager.inventory_store.inventory();
    let spec = manager.spec();
    let listing = html::Listing { previews: manager.previews(&inventory), domain: &spec.domain, port };
    Ok(Html(listing.render(&running, &stopped)))
}

async fn logs(State(manager): WithManager, fields: Result<Fields>) -> Answer<String> {
    Ok(manager.logs(&fields.map_err(as_text)?).await.map_err(as_text)?.join("\n"))
}

async fn launch(State(manager): WithManager, headers: HeaderMap, fields: Result<Fields>) -> Answer<Response> {
    detached(manager.launch(fields.map_err(as_text)?)).await.map_err(as_text)?;
    let scripted = headers.get("hx-request").is_some_and(|value| value == "true");
    Ok(if scripted { "ok".into_response() } else { Redirect::to("/").into_response() })
}

async fn terminate(State(manager): WithManager, fields: Result<Fields>) -> Answer<Redirect> {
    detached(manager.terminate(fields.map_err(as_text)?)).await.map_err(as_text)?;
    Ok(Redirect::to("/"))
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
