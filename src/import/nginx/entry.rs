//! A location, and the decoded paths that it takes.

use super::scope::Scope;
use super::syntax::Directive;
use crate::import::yaml::OPEN;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Matcher {
    Exact(String),
    Prefix(String),
    Regex(String),
}

impl Matcher {
    pub fn has_variable(&self) -> bool {
        let (Self::Exact(text) | Self::Prefix(text) | Self::Regex(text)) = self;
        text.contains(OPEN)
    }
}

#[derive(Clone)]
pub struct Entry<'a> {
    pub matcher: Matcher,
    pub scope: Scope<'a>,
    /// The matcher takes more than the location did, so it must let nothing in.
    pub closed: bool,
    /// The prefix by whose length the loader places its routes. See `ranks.rs`.
    pub rank: Option<String>,
}

impl<'a> Entry<'a> {
    pub fn new(matcher: Matcher, scope: Scope<'a>) -> Self {
        Self { matcher, scope, closed: false, rank: None }
    }
}

/// `None` for a named location.
pub fn matcher(location: &Directive) -> Option<Matcher> {
    let words = location.args.concat();
    Some(match ["=", "^~", "~*", "~", "@", ""].into_iter().find_map(|it| Some((it, words.strip_prefix(it)?)))? {
        ("@", _) => return None,
        ("=", path) => Matcher::Exact(path.to_owned()),
        ("~", regex) => Matcher::Regex(regex.to_owned()),
        ("~*", regex) => Matcher::Regex(format!("(?i){regex}")),
        (_, path) => Matcher::Prefix(path.to_owned()),
    })
}

/// That of the innermost location around the scope.
pub fn location(scope: &Scope<'_>) -> Option<Matcher> {
    scope.blocks().find(|block| block.name == "location").and_then(matcher)
}
