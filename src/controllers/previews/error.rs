//! Why a request to the API or the page failed.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::aws;

#[derive(Debug, Clone)]
pub enum Error {
    /// The request's fault. Nothing was launched or stopped.
    Invalid(String),
    /// The same, for the fields of a launch. Never empty.
    Fields(Vec<FieldError>),
    /// ECS does not know a task definition.
    UnknownDefinition {
        name: String,
        cause: String,
    },
    /// The page would replace or stop a launch that its user has not agreed to lose. Nothing was done.
    Unconfirmed {
        launch: String,
        description: String,
    },
    Failed(String),
}

/// What is wrong with one field.
#[derive(Debug, Clone)]
pub struct FieldError {
    pub field: String,
    /// In the API's words, which name the field.
    pub api: String,
    /// In the form's words, which stand beside it.
    pub form: String,
}

impl FieldError {
    pub fn new(field: &str, api: impl Into<String>, form: impl Into<String>) -> Self {
        Self { field: field.to_owned(), api: api.into(), form: form.into() }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

pub fn invalid<T>(cause: impl Into<String>) -> Result<T> {
    Err(Error::Invalid(cause.into()))
}

impl From<aws::Error> for Error {
    fn from(error: aws::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Invalid(text) | Self::Failed(text) => f.write_str(text),
            Self::Fields(errors) => f.write_str(errors.first().map_or("", |error| &error.api)),
            Self::UnknownDefinition { name, cause } => write!(f, "{name}: {cause}"),
            Self::Unconfirmed { description, .. } => {
                write!(f, "{description}\n\nNothing was changed. To confirm, use the page with JavaScript.")
            }
        }
    }
}

impl Error {
    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::Invalid(_) | Self::Fields(_) => StatusCode::BAD_REQUEST,
            Self::Unconfirmed { .. } => StatusCode::CONFLICT,
            Self::UnknownDefinition { .. } | Self::Failed(_) => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        (self.status(), Json(json!({"result": self.to_string()}))).into_response()
    }
}
