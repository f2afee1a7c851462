//! A route's rules for the headers of requests and responses.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::de::switch;
use super::{HeaderName, Statuses, Template};

/// What a backend gets in place of the client's headers.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RequestHeaders {
    /// Headers to add, in place of any with the same name.
    pub set: BTreeMap<HeaderName, Template>,
    pub remove: Vec<HeaderName>,
    /// Drop each header of the client's that has `_` in its name, or any other punctuation but `-`.
    pub drop_underscores: bool,
}

impl RequestHeaders {
    /// Whether an existing header of this name must go.
    #[inline]
    pub fn displaces(&self, name: &str) -> bool {
        displaces(&self.set, &self.remove, name)
    }
}

/// What becomes of `X-Forwarded-*`, `Forwarded` and `X-Request-Id`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ForwardedHeaders {
    #[default]
    Set,
    Pass,
}

/// What a client gets in place of the backend's headers.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ResponseHeaders {
    /// Headers to add, in place of any with the same name.
    pub set: BTreeMap<HeaderName, Template>,
    /// Headers to add beside any with the same name.
    pub add: BTreeMap<HeaderName, HeaderLines>,
    pub remove: Vec<HeaderName>,
    /// Further rules, each for some statuses only.
    pub by_status: Vec<StatusHeaders>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StatusHeaders {
    /// Statuses or ranges, such as `200-299`.
    pub status: Vec<Statuses>,
    #[serde(default)]
    pub set: BTreeMap<HeaderName, Template>,
    #[serde(default)]
    pub add: BTreeMap<HeaderName, HeaderLines>,
    #[serde(default)]
    pub remove: Vec<HeaderName>,
}

impl ResponseHeaders {
    /// Whether an existing header of this name must go from a response with this status.
    #[inline]
    pub fn displaces(&self, name: &str, status: u16) -> bool {
        displaces(&self.set, &self.remove, name)
            || self.for_status(status).any(|rules| displaces(&rules.set, &rules.remove, name))
    }

    /// The headers that a response with this status gains. A rule for its status overrides a general one.
    pub fn additions(&self, status: u16) -> impl Iterator<Item = (&HeaderName, &Template)> {
        let stands = move |(name, _): &(&HeaderName, &Template)| {
            !self.for_status(status).any(|rules| displaces(&rules.set, &rules.remove, name.as_str()))
        };
        let particular = self.for_status(status).flat_map(|rules| values(&rules.set, &rules.add));
        values(&self.set, &self.add).filter(stands).chain(particular)
    }

    /// Every header that any rule gives a value.
    pub fn all_values(&self) -> impl Iterator<Item = (&HeaderName, &Template)> {
        let particular = self.by_status.iter().flat_map(|rules| values(&rules.set, &rules.add));
        values(&self.set, &self.add).chain(particular)
    }

    /// Every header that any rule names.
    pub fn all_names(&self) -> impl Iterator<Item = &HeaderName> {
        let removed = self.remove.iter().chain(self.by_status.iter().flat_map(|rules| &rules.remove));
        self.all_values().map(|(name, _)| name).chain(removed)
    }

    fn for_status(&self, status: u16) -> impl Iterator<Item = &StatusHeaders> {
        self.by_status.iter().filter(move |rules| rules.status.iter().any(|range| range.0.contains(&status)))
    }
}

#[inline]
fn displaces(set: &BTreeMap<HeaderName, Template>, remove: &[HeaderName], name: &str) -> bool {
    // This is asked of every header, and most routes have no rules.
    let has_rules = !set.is_empty() || !remove.is_empty();
    has_rules && set.keys().chain(remove).any(|rule| rule.is(name))
}

fn values<'a>(
    set: &'a BTreeMap<HeaderName, Template>,
    add: &'a BTreeMap<HeaderName, HeaderLines>,
) -> impl Iterator<Item = (&'a HeaderName, &'a Template)> {
    set.iter().chain(add.iter().flat_map(|(name, lines)| lines.0.iter().map(move |line| (name, line))))
}

/// One value or a list of them. Unlike other lists, it is not split at the spaces in a tag.
#[derive(Debug, Clone, PartialEq, JsonSchema)]
pub struct HeaderLines(pub Vec<Template>);

impl<'de> Deserialize<'de> for HeaderLines {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Lines;

        impl<'de> Visitor<'de> for Lines {
            type Value = HeaderLines;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a value or a list of values")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<HeaderLines, E> {
                Ok(HeaderLines(vec![text.trim().parse().map_err(E::custom)?]))
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<HeaderLines, A::Error> {
                let mut lines = Vec::new();
                while let Some(line) = items.next_element()? {
                    lines.push(line);
                }
                Ok(HeaderLines(lines))
            }
        }
        from.deserialize_any(Lines)
    }
}

/// Changes to addresses in a backend's response.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RewriteResponse {
    /// Prefixes to replace in `Location` and `Refresh`. `true`, the default, turns only the address of a `url` upstream
    /// back into the client's, and `false` changes nothing.
    #[serde(deserialize_with = "switch")]
    #[schemars(schema_with = "switch_or_replacements")]
    pub location: Option<Vec<Replacement>>,
}

impl Default for RewriteResponse {
    fn default() -> Self {
        Self { location: Some(Vec::new()) }
    }
}

fn switch_or_replacements(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"anyOf": [{"type": "boolean"}, generator.subschema_for::<Vec<Replacement>>()]})
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    pub from: Template,
    pub to: Template,
}
