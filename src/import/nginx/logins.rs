//! `auth_basic` into `auth`.

use std::path::{Path, PathBuf};

use super::notes::Notes;
use super::scope::Scope;
use super::syntax::Directive;
use crate::config;
use crate::import::yaml::{Fields, OPEN, Yaml, field, text};

/// Leaves room for a number within the 64 bytes of a name.
const MAX_NAME: usize = 48;

/// One login for each file of users.
pub struct Logins {
    /// Where relative paths count from.
    home: PathBuf,
    /// Names and their files.
    known: Vec<(String, String)>,
}

impl Logins {
    pub fn new(main_file: &Path) -> Self {
        let mut home = std::path::absolute(main_file).unwrap_or_else(|_| main_file.to_owned());
        home.pop();
        Self { home, known: Vec::new() }
    }

    /// `auth` for a route, if it needs one, or `None` if nobody gets in.
    pub fn rule(&mut self, scope: &Scope<'_>, notes: &Notes) -> Option<Fields> {
        // Any other spelling of `off` is a realm to nginx.
        let Some(basic) = scope.get("auth_basic").filter(|basic| basic.arg(0) != "off") else {
            return Some(Fields::new());
        };
        let close = |at: &Directive, why: &str| {
            notes.changes(at, &format!("{why}, so what it guards is closed with 403"));
            None
        };
        let Some(users) = scope.get("auth_basic_user_file") else {
            return close(basic, "it has no `auth_basic_user_file`");
        };
        if users.arg(0).contains('$') || users.arg(0).is_empty() {
            return close(users, "berthgate needs a fixed path");
        }
        if scope.block.name == "limit_except"
            && let Some(own) = scope.block.children().iter().find(|it| it.name.starts_with("auth_basic"))
        {
            return close(own, "a login inside `limit_except` is not carried over");
        }
        if basic.arg(0).contains(['$', OPEN]) {
            notes.changes(basic, "the login is always asked for, even where the variable is `off`");
        }
        notes.differs(basic, "browsers are told the login's name as the realm");
        let has_rules = !scope.nearest(&["allow", "deny"]).is_empty();
        if let Some(satisfy) = scope.get("satisfy")
            && has_rules
            && scope.is("satisfy", "any")
        {
            notes.changes(satisfy, "a client now needs both an allowed address and the login");
        }
        let file = match users.arg(0) {
            given if given.starts_with(OPEN) => given.to_owned(),
            given => self.home.join(given).display().to_string(),
        };
        Some(vec![field("auth", text(self.name(basic.arg(0), file)))])
    }

    /// A login's name is its realm, so it follows the first realm that uses the file.
    fn name(&mut self, realm: &str, file: String) -> String {
        if let Some((name, _)) = self.known.iter().find(|(_, known)| *known == file) {
            return name.clone();
        }
        let words = realm.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let mut stem = words.collect::<Vec<_>>().join("-").to_ascii_lowercase();
        stem.truncate(MAX_NAME);
        if stem.is_empty() || stem == config::OPEN {
            stem = "login".to_owned();
        }
        let mut name = stem.clone();
        let mut number = 1;
        while self.known.iter().any(|(taken, _)| *taken == name) {
            number += 1;
            name = format!("{stem}-{number}");
        }
        self.known.push((name.clone(), file));
        name
    }

    /// Only the logins that `routes` ask for, since berthgate does not start without each one's file.
    pub fn section(&self, routes: &[Yaml]) -> Option<(String, Yaml)> {
        let used = self.known.iter().filter(|(name, _)| routes.iter().any(|route| asks_for(route, name)));
        let logins: Fields = used.map(|(name, file)| field(name, basic(file))).collect();
        (!logins.is_empty()).then(|| field("auth", Yaml::Map(logins)))
    }
}

pub fn basic(file: &str) -> Yaml {
    Yaml::Map(vec![field("basic", Yaml::Map(vec![field("users_file", text(file))]))])
}

fn asks_for(route: &Yaml, name: &str) -> bool {
    match route {
        Yaml::Remarked(_, route) => asks_for(route, name),
        Yaml::Map(fields) => fields.contains(&field("auth", text(name))),
        _ => false,
    }
}
