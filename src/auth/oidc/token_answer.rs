//! Rewrites the token endpoint's answer into the standard's form, which is all that the oauth2 crate reads.

use std::io;

use ::http::{Request, Response, StatusCode};
use serde_json::{Value, json};

use crate::auth::{http, lenient};

pub async fn fetch(request: Request<Vec<u8>>) -> io::Result<Response<Vec<u8>>> {
    let received = http::send(request).await?;
    let answer = lenient::json(received.body()).unwrap_or_default();
    let (status, body) = match tokens(&answer) {
        Some(tokens) if received.status().is_success() => (StatusCode::OK, tokens),
        _ => (StatusCode::BAD_REQUEST, refusal(&answer)),
    };
    let standard = Response::builder().status(status).header("content-type", "application/json");
    standard.body(body.to_string().into_bytes()).map_err(io::Error::other)
}

/// Keeps only the fields that a session needs, so that no other can spoil a login.
fn tokens(answer: &Value) -> Option<Value> {
    let access_token = lenient::text(&answer["access_token"]);
    let id_token = lenient::text(&answer["id_token"]);
    if access_token.is_none() && id_token.is_none() {
        return None;
    }
    Some(json!({
        // Azure AD B2C gives none unless a scope names an API.
        "access_token": access_token.unwrap_or_default(),
        "token_type": "bearer",
        "id_token": id_token,
        "refresh_token": lenient::text(&answer["refresh_token"]),
        // Zero would make every request a refresh.
        "expires_in": lenient::seconds(&answer["expires_in"]).filter(|seconds| *seconds > 0),
    }))
}

/// Okta has its own name for the field. Without either, the answer stays unreadable.
fn refusal(answer: &Value) -> Value {
    json!({"error": answer["error"].as_str().or(answer["errorCode"].as_str())})
}
