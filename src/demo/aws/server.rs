//! HTTP in and out: which call a request is, and how its answer is framed.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use serde_json::json;
use tokio::net::TcpListener;

use super::model::Account;
use super::wire::{Answer, Input, Refusal, drop_nulls};
use super::{Fault, Shared, cloud_map, cloud_watch, ec2, ecs, logs};

const JSON: &str = "application/x-amz-json-1.1";

pub(super) async fn serve(listener: TcpListener, shared: Arc<Shared>) {
    // axum retries a failed accept itself, so this never returns.
    let _ = axum::serve(listener, Router::new().fallback(handle).with_state(shared)).await;
}

async fn handle(State(shared): State<Arc<Shared>>, headers: HeaderMap, body: String) -> Response {
    let (service, action) = match header(&headers, "x-amz-target").split_once('.') {
        Some(("AmazonEC2ContainerServiceV20141113", action)) => ("ecs", action.to_owned()),
        Some(("Route53AutoNaming_v20170314", action)) => ("servicediscovery", action.to_owned()),
        Some(("Logs_20140328", action)) => ("logs", action.to_owned()),
        Some((_, action)) => ("unknown", action.to_owned()),
        None => {
            let mut form = ec2::form(&body);
            let is_cloud_watch = form.get("Version").is_some_and(|version| version == cloud_watch::VERSION);
            (if is_cloud_watch { "cloudwatch" } else { "ec2" }, form.remove("Action").unwrap_or_default())
        }
    };
    let content_type = if matches!(service, "ec2" | "cloudwatch") { "text/xml;charset=UTF-8" } else { JSON };
    let answer = answer(&shared, service, &action, &headers, &body).await;
    if let Some(journal) = shared.journal.lock().as_mut() {
        let error = answer.as_ref().err().map(|refusal| refusal.code);
        journal.record(format!("{service}:{action}"), header(&headers, AUTHORIZATION.as_str()), &body, error);
    }
    let (status, body) = match answer {
        Ok(body) => (StatusCode::OK, body),
        Err(refusal) => {
            shared.gate.lock().note(&format!("{service}:{action}"), &refusal);
            let body = match service {
                "ec2" => ec2::error(&refusal),
                "cloudwatch" => cloud_watch::error(&refusal),
                "ecs" | "logs" => json!({"__type": refusal.code, "message": refusal.message}).to_string(),
                _ => json!({"__type": refusal.code, "Message": refusal.message}).to_string(),
            };
            (StatusCode::from_u16(refusal.status).unwrap_or(StatusCode::BAD_REQUEST), body)
        }
    };
    (status, [(CONTENT_TYPE, content_type)], body).into_response()
}

async fn answer(shared: &Shared, service: &str, action: &str, headers: &HeaderMap, body: &str) -> Answer<String> {
    let call = format!("{service}:{action}");
    shared.gate.lock().admit(&call)?;
    check_signature(headers, if service == "cloudwatch" { "monitoring" } else { service })?;
    let fault = shared.gate.lock().fault(&call, body);
    if let Some(refusal) = fault.and_then(|fault| fault.refusal(&call)) {
        while fault == Some(Fault::Hang) && shared.gate.lock().fault(&call, body) == Some(Fault::Hang) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        return Err(refusal);
    }
    let mut account = shared.account.lock();
    match service {
        "ec2" if fault == Some(Fault::NoMembers) => return Ok("{}".to_owned()),
        "ec2" if fault == Some(Fault::EmptyLists) => return ec2::answer(&Account::default(), action, body),
        "ec2" => return ec2::answer(&account, action, body),
        "cloudwatch" => return cloud_watch::answer(&mut account, action, body),
        _ => {}
    }
    let body = match serde_json::from_str(body) {
        Ok(body) if header(headers, CONTENT_TYPE.as_str()) == JSON => body,
        _ => return Err(Refusal::misuse("SerializationException", format!("The body must be {JSON}."))),
    };
    let mut output = match service {
        "ecs" => ecs::answer(&mut account, action, &Input { body, invalid: "InvalidParameterException" }),
        "logs" => logs::answer(&account, action, &Input { body, invalid: "InvalidParameterException" }),
        _ => cloud_map::answer(&mut account, action, &Input { body, invalid: "InvalidInput" }),
    }?;
    if let Some(fault) = fault {
        fault.spoil(&mut output);
    }
    drop_nulls(&mut output);
    Ok(output.to_string())
}

/// Checks the form and scope of the signature. Any key is accepted.
fn check_signature(headers: &HeaderMap, service: &str) -> Answer<()> {
    let authorization = header(headers, AUTHORIZATION.as_str());
    if !authorization.starts_with("AWS4-HMAC-SHA256 Credential=") || !authorization.contains("Signature=") {
        return Err(Refusal::misuse("MissingAuthenticationTokenException", "Missing Authentication Token"));
    }
    if !authorization.contains(&format!("/{service}/aws4_request")) || !headers.contains_key("x-amz-date") {
        return Err(Refusal::misuse(
            "InvalidSignatureException",
            format!("The signature must be dated and for {service}."),
        ));
    }
    Ok(())
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}
