//! Fields of the result that are written only if they have a value.

use super::source::Key;
use crate::import::yaml::{Fields, Yaml, field, list, text};

/// The fields that have a value.
pub fn given<const N: usize>(fields: [(&str, Option<Yaml>); N]) -> Fields {
    fields.into_iter().filter_map(|(key, value)| Some(field(key, value?))).collect()
}

/// A list with each item converted, unless it is empty.
pub fn each(key: &Key<'_>, convert: impl Fn(&Key<'_>) -> Result<Fields, String>) -> Result<Option<Yaml>, String> {
    let items = key.items()?.iter().map(|item| convert(item).map(Yaml::Map)).collect::<Result<Vec<_>, _>>()?;
    Ok((!items.is_empty()).then_some(Yaml::List(items)))
}

pub fn some_list(items: Vec<String>) -> Option<Yaml> {
    (!items.is_empty()).then(|| list(items))
}

pub fn some_text(value: Result<Option<String>, String>) -> Result<Option<Yaml>, String> {
    Ok(value?.map(text))
}
