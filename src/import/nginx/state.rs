//! A kind of request on its way through a server and its locations.

use super::condition::When;
use super::scope::Scope;
use super::words::Variables;

/// What is known of a request at one point of the script.
#[derive(Clone)]
pub struct State<'a> {
    pub scope: Scope<'a>,
    pub when: When,
    /// Other methods get 405.
    pub methods: Option<Vec<String>>,
    pub variables: Variables,
    /// The target, as a template, once it is rewritten.
    pub target: Option<String>,
    /// After `rewrite … break`, nginx ignores the URI of `proxy_pass`.
    pub ignores_uri: bool,
    /// The locations that it has entered, in order.
    pub locations: Vec<Scope<'a>>,
    /// Its path has changed since a location was last looked for.
    pub is_moving: bool,
    /// How many `if`s it has met.
    pub forks: usize,
}

impl<'a> State<'a> {
    pub fn new(scope: Scope<'a>, variables: Variables) -> Self {
        Self {
            scope,
            when: When::default(),
            methods: None,
            variables,
            target: None,
            ignores_uri: false,
            locations: Vec::new(),
            is_moving: false,
            forks: 0,
        }
    }

    /// In nginx each regex that is tried replaces `$1` to `$9`. A location's own is tried after the server's steps.
    pub fn forget_groups(&mut self, value: Option<String>) {
        if !self.locations.is_empty() {
            (1..=9).for_each(|group| self.variables.set(&group.to_string(), value.clone()));
        }
    }

    /// `target` keeps the client's query unless it has a `?`.
    pub fn move_to(&mut self, target: String) {
        let path = target.split('?').next().unwrap_or_default();
        for name in ["uri", "document_uri"] {
            self.variables.set(name, Some(path.to_owned()));
        }
        if let Some((_, query)) = target.split_once('?') {
            for name in ["args", "query_string"] {
                self.variables.set(name, Some(query.to_owned()));
            }
        }
        self.target = Some(target);
        self.is_moving = true;
    }
}
