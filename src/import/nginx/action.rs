//! A route without its host and path.

use super::condition::When;
use super::state::State;
use super::syntax::Directive;
use crate::import::yaml::{Fields, Yaml, bare, field, text};

pub struct Action<'a> {
    pub when: When,
    pub switch: Option<Switch>,
    pub fields: Fields,
    /// `rewrite` gives the whole path, in which `{1}` may stand for what follows the location's prefix.
    pub needs_regex: bool,
    /// The `limit_req` behind its `rate_limit`.
    pub limit: Option<&'a Directive>,
}

/// The route exists only if this text, once its variable is filled in, is not empty. Or only if it is.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Switch {
    OnlyIf(String),
    Unless(String),
}

impl Switch {
    pub fn field(&self) -> (String, Yaml) {
        match self {
            Self::OnlyIf(value) => field("only_if", text(value)),
            Self::Unless(value) => field("unless", text(value)),
        }
    }
}

impl Action<'_> {
    pub fn new(state: &State<'_>, fields: Fields) -> Self {
        Self { when: state.when.clone(), switch: None, fields, needs_regex: false, limit: None }
    }

    /// The position of the field that replaces the location's prefix, and what it puts there.
    pub fn new_prefix(&self) -> Option<(usize, &str)> {
        let is_whole = |start: &str| self.needs_regex || start.contains("{path}") || start.contains("{request_uri}");
        self.fields.iter().enumerate().find_map(|(at, (key, value))| match (key.as_str(), value) {
            ("strip_prefix", _) => Some((at, "/")),
            ("rewrite", Yaml::Text(start)) if !is_whole(start) => Some((at, start)),
            _ => None,
        })
    }
}

pub fn respond(status: u16) -> Fields {
    vec![field("respond", Yaml::Map(vec![field("status", bare(status))]))]
}
