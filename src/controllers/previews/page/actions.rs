//! What the page's forms do: launch and stop.
//!
//! The page's script gets JSON, with each error by its field. A plain form or a user's script gets the
//! answers of mirage-ecs.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Redirect, Response};
use serde_json::{Value, json};

use super::form::SOURCE_FIELD;
use crate::controllers::previews::consent::Consent;
use crate::controllers::previews::detach::detached;
use crate::controllers::previews::error::{Error, FieldError, Result, invalid};
use crate::controllers::previews::fields::Fields;
use crate::controllers::previews::manager::Manager;
use crate::controllers::previews::request::LaunchRequest;

pub async fn launch(State(manager): State<Arc<Manager>>, headers: HeaderMap, fields: Result<Fields>) -> Response {
    let outcome = detached(async move { launch_from_form(manager, fields?).await }).await;
    if outcome.is_ok() && headers.get("hx-request").is_some_and(|value| value == "true") {
        return "ok".into_response();
    }
    answer(&headers, outcome)
}

pub async fn terminate(State(manager): State<Arc<Manager>>, headers: HeaderMap, fields: Result<Fields>) -> Response {
    let work = async move {
        let fields = fields?;
        let consent = Consent::of_form(&fields);
        manager.terminate(fields, consent).await
    };
    answer(&headers, detached(work).await)
}

async fn launch_from_form(manager: Arc<Manager>, mut fields: Fields) -> Result<()> {
    let consent = Consent::of_form(&fields);
    if consent == Consent::Any {
        return manager.launch(fields).await;
    }
    keep_masked_values(&manager, &mut fields).await?;
    let request = match (LaunchRequest::new(&fields, &manager.spec()), taken_name(&manager, &fields)) {
        (Ok(request), None) => request,
        (checked, taken) => {
            let errors = checked.err().into_iter().flatten().chain(taken);
            return Err(Error::Fields(errors.collect()));
        }
    };
    manager.start(request, consent).await
}

/// The form of a relaunch cannot hold the masked values, so those that it leaves empty come from the earlier task.
async fn keep_masked_values(manager: &Manager, fields: &mut Fields) -> Result<()> {
    let spec = manager.spec();
    let empty: Vec<_> = spec.parameters.iter().filter(|it| it.mask && fields.parameter(&it.name).is_none()).collect();
    let Some(id) = fields.one(SOURCE_FIELD) else { return Ok(()) };
    if empty.is_empty() {
        return Ok(());
    }
    let source = manager.task_cache.task(id).await?;
    if source.member.name != fields.subdomain()? {
        return invalid("a relaunch can keep only the values of the same preview");
    }
    for parameter in empty {
        if let Some(value) = source.parameter(parameter) {
            fields.set_parameter(&parameter.name, value);
        }
    }
    Ok(())
}

fn taken_name(manager: &Manager, fields: &Fields) -> Option<FieldError> {
    let name = fields.name().ok()?;
    let owners = manager.owners.load();
    let owner = owners.of(&name)?;
    if !owner.hides_preview {
        return None;
    }
    let host = manager.spec().domain.child(&name);
    let words =
        format!("{host} belongs to the route {}, so nobody could open this preview. Choose another name.", owner.route);
    Some(FieldError::new("subdomain", &words, &words))
}

fn answer(headers: &HeaderMap, outcome: Result<()>) -> Response {
    let is_own_script = headers.contains_key("x-berthgate-page");
    match outcome {
        Ok(()) if is_own_script => Json(json!({})).into_response(),
        Ok(()) => Redirect::to("/").into_response(),
        Err(error) if is_own_script => (error.status(), Json(refusal(&error))).into_response(),
        Err(error) => (error.status(), format!("{error}\n")).into_response(),
    }
}

/// See `Refusal` in `ask.js`.
fn refusal(error: &Error) -> Value {
    match error {
        Error::Fields(errors) => {
            json!({"fields": errors.iter().map(|it| json!({"name": it.field, "text": it.form})).collect::<Value>()})
        }
        Error::UnknownDefinition { name, .. } => {
            let text = format!("ECS has no task definition {name}. Check its family and revision.");
            json!({"fields": [{"name": "taskdef", "text": text}]})
        }
        Error::Unconfirmed { launch, description } => {
            json!({"running": {"launch": launch, "description": description}})
        }
        Error::Invalid(text) | Error::Failed(text) => json!({"message": text}),
    }
}
