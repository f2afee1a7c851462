//! A request's fields, whether they came as JSON, as a form or in the query.

use std::collections::BTreeMap;

use axum::extract::{FromRequest, Request};
use serde_json::Value;

use super::error::{Error, FieldError, Result, invalid};
use super::tags;
use crate::config::{Glob, text};

const LARGEST_BODY: usize = 64 << 10;

#[derive(Default)]
pub struct Fields {
    values: BTreeMap<String, Vec<String>>,
    /// JSON's `parameters`.
    parameters: BTreeMap<String, String>,
}

impl<S: Sync> FromRequest<S> for Fields {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(body, LARGEST_BODY).await;
        let body = body.or_else(|_| invalid("the body is incomplete, or larger than the limit of 64 KiB"))?;
        let kind = head.headers.get("content-type").and_then(|kind| kind.to_str().ok()).unwrap_or_default();
        let mut fields = match &*kind.split(';').next().unwrap_or_default().trim().to_ascii_lowercase() {
            _ if body.is_empty() => Self::default(),
            "application/json" => Self::json(&body)?,
            "application/x-www-form-urlencoded" => Self::form(&body),
            _ => return invalid("send application/json or application/x-www-form-urlencoded"),
        };
        for (key, values) in Self::form(head.uri.query().unwrap_or_default().as_bytes()).values {
            fields.values.entry(key).or_insert(values);
        }
        Ok(fields)
    }
}

impl Fields {
    /// Without spaces around it. `None` if it is empty.
    pub fn one(&self, key: &str) -> Option<&str> {
        self.all(key).next()
    }

    pub fn all(&self, key: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.values.get(key).into_iter().flatten().map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(|value| value.trim()).filter(|value| !value.is_empty()).or_else(|| self.one(name))
    }

    pub fn set_parameter(&mut self, name: &str, value: &str) {
        self.parameters.insert(name.to_owned(), value.to_owned());
    }

    /// A preview's name, in lower case.
    pub fn subdomain(&self) -> Result<String> {
        self.name().map_err(|error| Error::Fields(vec![error]))
    }

    /// The same, for a caller that gathers the errors of several fields.
    pub fn name(&self) -> std::result::Result<String, FieldError> {
        const SHAPE: &str = "subdomain must be 2 to 63 of a-z, 0-9, - and the pattern characters *?[]";
        let refuse = |api: &str, form: &str| Err(FieldError::new("subdomain", api, form));
        let Some(name) = self.one("subdomain").map(str::to_ascii_lowercase) else {
            return refuse("subdomain is required", "Enter a name.");
        };
        let length = name.chars().count();
        if !(2..=63).contains(&length) {
            return refuse(SHAPE, &format!("A name has 2 to 63 characters, and this one has {length}."));
        }
        if !tags::is_valid_name(&name) {
            return refuse(
                SHAPE,
                "A name can hold only the letters a to z, digits and hyphens, and *?[] in a pattern.",
            );
        }
        if name.starts_with(|c: char| c.is_ascii_digit() || c == '-') || name.ends_with('-') {
            let rule = "cannot start with a digit or a hyphen, or end with a hyphen";
            return refuse(&format!("subdomain {rule}"), &format!("A name {rule}."));
        }
        match name.parse::<Glob>() {
            Ok(_) => Ok(name),
            Err(cause) => refuse(&format!("subdomain: {cause}"), "Write a pattern's brackets like pr-[0-9]."),
        }
    }

    fn form(bytes: &[u8]) -> Self {
        let mut fields = Self::default();
        for (key, value) in url::form_urlencoded::parse(bytes) {
            fields.values.entry(key.into_owned()).or_default().push(value.into_owned());
        }
        fields
    }

    fn json(bytes: &[u8]) -> Result<Self> {
        let text = text::decode(bytes).or_else(|fault| invalid(format!("the body is not JSON: {fault}")))?;
        let object: serde_json::Map<_, _> =
            serde_json::from_str(&text).or_else(|error| invalid(format!("the body is not a JSON object: {error}")))?;
        let mut fields = Self::default();
        for (key, value) in object {
            // As in Go, keys ignore letter case.
            let key = key.to_ascii_lowercase();
            match (&*key, value) {
                ("parameters", Value::Object(parameters)) => {
                    for (name, value) in parameters {
                        fields.parameters.insert(name, scalar(&key, value)?);
                    }
                }
                (_, Value::Null) => {}
                // An unknown field is ignored. A misread exclusion would stop what it was to spare.
                (_, Value::Object(_)) if !key.starts_with("exclude") => {}
                ("parameters", _) => return invalid("parameters must be an object"),
                (_, Value::Array(items)) => {
                    let items = items.into_iter().map(|item| scalar(&key, item)).collect::<Result<_>>()?;
                    fields.values.insert(key, items);
                }
                (_, value) => _ = fields.values.insert(key.clone(), vec![scalar(&key, value)?]),
            }
        }
        Ok(fields)
    }
}

fn scalar(key: &str, value: Value) -> Result<String> {
    match value {
        Value::Null => Ok(String::new()),
        Value::String(text) => Ok(text),
        Value::Array(_) | Value::Object(_) => invalid(format!("{key} must hold text")),
        number => Ok(number.to_string()),
    }
}
