//! Checks the fields of a launch.

use aws_sdk_ecs::types::{KeyValuePair, Tag};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;

use super::error::FieldError;
use super::fields::Fields;
use super::tags::{MANAGED_BY, NAME_TAG};
use crate::config::{Parameter, Previews};
use crate::discovery::short_name;

const MOST_TASKS: usize = 10;

/// A launch that has passed every check.
pub struct LaunchRequest {
    pub name: String,
    pub definitions: Vec<String>,
    pub tags: Vec<Tag>,
    pub environment: Vec<KeyValuePair>,
}

impl LaunchRequest {
    /// Gives an error for each field that is wrong.
    pub fn new(fields: &Fields, spec: &Previews) -> Result<Self, Vec<FieldError>> {
        let mut errors = Vec::new();
        let name = name(fields, spec).map_err(|error| errors.push(error)).unwrap_or_default();
        let definitions = definitions(fields, spec).map_err(|error| errors.push(error)).unwrap_or_default();
        let tag = |key: &str, value: &str| Tag::builder().key(key).value(value).build();
        let variable = |name: &str, value: &str| KeyValuePair::builder().name(name).value(value).build();
        let encoded = URL_SAFE.encode(&name);
        let mut tags = vec![tag(MANAGED_BY.0, MANAGED_BY.1), tag(NAME_TAG, &encoded)];
        let mut environment =
            vec![variable("SUBDOMAIN", if spec.compat_v1 { &encoded } else { &name }), variable("SUBDOMAINRAW", &name)];
        for parameter in spec.parameters() {
            match value(fields, &parameter) {
                Ok(Some(value)) => {
                    tags.push(tag(&parameter.name, value));
                    environment.extend(parameter.env.as_ref().map(|env| variable(env, value)));
                }
                Ok(None) => {}
                Err(error) => errors.push(error),
            }
        }
        if errors.is_empty() { Ok(Self { name, definitions, tags, environment }) } else { Err(errors) }
    }
}

fn name(fields: &Fields, spec: &Previews) -> Result<String, FieldError> {
    let name = fields.name()?;
    if spec.domain.child(&name) == spec.host() {
        let api = "subdomain is the name of this API; choose another";
        return Err(FieldError::new("subdomain", api, "This is the name of this page. Choose another."));
    }
    Ok(name)
}

fn definitions(fields: &Fields, spec: &Previews) -> Result<Vec<String>, FieldError> {
    let definitions: Vec<_> = fields.all("taskdef").map(|name| short_name(name).to_owned()).collect();
    if !(1..=MOST_TASKS).contains(&definitions.len()) {
        let api = format!("taskdef must name 1 to {MOST_TASKS} task definitions");
        return Err(FieldError::new("taskdef", api, format!("Enter 1 to {MOST_TASKS} task definitions.")));
    }
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"-_:".contains(&byte);
    for name in &definitions {
        if !(1..=300).contains(&name.len()) || !name.bytes().all(fits) {
            let api = "taskdef must be a family, family:revision or an ARN";
            return Err(FieldError::new("taskdef", api, "Write each as a family, as family:revision or as an ARN."));
        }
        if !spec.allows(name) {
            let allowed: Vec<_> = spec.task_definitions.iter().map(|pattern| pattern.0.as_str()).collect();
            let api = format!("taskdef {name} is not allowed; add it to previews.task_definitions");
            let form = format!("{name} cannot be launched here. These can: {}.", allowed.join(", "));
            return Err(FieldError::new("taskdef", api, form));
        }
    }
    Ok(definitions)
}

/// `None` for a parameter that is left out.
fn value<'a>(fields: &'a Fields, parameter: &'a Parameter) -> Result<Option<&'a str>, FieldError> {
    let name = &parameter.name;
    let value = fields.parameter(name).or(parameter.default.as_deref()).unwrap_or_default();
    if value.is_empty() && parameter.required {
        return Err(FieldError::new(name, format!("parameter {name} is required"), "This field needs a value."));
    }
    if value.is_empty() {
        return Ok(None);
    }
    match parameter.admit(value) {
        Ok(()) => Ok(Some(value)),
        Err(cause) => Err(FieldError::new(name, format!("parameter {name} {cause}"), format!("This value {cause}"))),
    }
}
