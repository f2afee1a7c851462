//! The JSON Schema of the file, for editors.

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde_json::{Map, Value, json};

use super::{Config, ROUTE_OPTIONS, UPSTREAM_OPTIONS};

pub fn schema() -> Value {
    let settings = SchemaSettings::draft07().with_transform(RecursiveTransform(allow_short_forms));
    let mut schema = settings.into_generator().into_root_schema_for::<Config>().to_value();
    let definitions = &mut schema["definitions"];
    let mut options = Map::new();
    for (owner, keys) in [("Route", ROUTE_OPTIONS), ("Upstream", UPSTREAM_OPTIONS)] {
        options.extend(keys.iter().map(|key| ((*key).to_owned(), definitions[owner]["properties"][key].clone())));
    }
    definitions["Defaults"] = json!({"type": "object", "additionalProperties": false, "properties": options});
    for switch in ["Sticky", "HealthCheck", "RateLimit", "Wake", "Rollout", "Cors", "Maintenance"] {
        definitions[switch]["type"] = json!(["object", "boolean"]);
    }
    super::settle::describe(&mut schema);
    schema
}

/// A list of one may be its item, and a number, flag or choice may be a `${VAR}`.
fn allow_short_forms(schema: &mut Schema) {
    let Some(keys) = schema.as_object_mut() else { return };
    // The transform comes back to the alternatives that it adds.
    if keys.remove("$comment").is_some() {
        return;
    }
    keys.remove("default");
    keys.remove("format");
    let is = |name: &str| {
        keys.get("type").is_some_and(|t| t == name || t.as_array().is_some_and(|t| t.contains(&json!(name))))
    };
    let short = if is("array") {
        keys["items"].clone()
    } else if keys.contains_key("enum") || (!is("string") && (is("integer") || is("number") || is("boolean"))) {
        json!({"type": "string", "pattern": r"\$\{"})
    } else {
        return;
    };
    let description = keys.remove("description");
    keys.insert("$comment".to_owned(), json!("long form"));
    let long = std::mem::take(keys);
    keys.insert("anyOf".to_owned(), json!([long, short]));
    keys.extend(description.map(|text| ("description".to_owned(), text)));
}
