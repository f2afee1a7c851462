//! JSON as providers write it: numbers as text, text as numbers, one item for a list, and `null` for nothing.

use serde_json::Value;

/// Windows servers may begin with a byte-order mark.
pub fn json(body: &[u8]) -> serde_json::Result<Value> {
    serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body))
}

/// Text that is not empty, or a number's digits.
pub fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// A number that is not negative, also in quotes or with a fraction.
pub fn seconds(value: &Value) -> Option<u64> {
    let number = match value {
        Value::String(text) => text.trim().parse().ok()?,
        _ => value.as_f64()?,
    };
    (number.is_finite() && number >= 0.0).then_some(number.round() as u64)
}

pub fn is_true(value: &Value) -> bool {
    *value == true || value.as_str().is_some_and(|text| text.eq_ignore_ascii_case("true"))
}

/// The items of a list, or of text with spaces or commas between them.
pub fn words(value: &Value) -> Vec<&str> {
    match value {
        Value::Array(items) => items.iter().filter_map(Value::as_str).collect(),
        Value::String(text) => text.split([' ', ',']).filter(|word| !word.is_empty()).collect(),
        _ => Vec::new(),
    }
}
