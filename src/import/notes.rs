//! The account of what was left out or changed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use super::yaml::spelt;

/// A directive or a key in the file that is imported.
pub trait Place {
    /// Its file, line and name.
    fn place(&self) -> (&str, usize, &str);

    /// One line that editors can follow to it.
    fn says(&self, message: &str) -> String {
        let (file, line, name) = self.place();
        let gap = if name.is_empty() { "" } else { ": " };
        spelt(&format!("{file}:{line}: {name}{gap}{message}")).replace(char::is_control, " ")
    }
}

/// A set, because an inherited directive is met once for each location.
#[derive(Default)]
pub struct Notes {
    lines: RefCell<BTreeSet<(String, usize, String)>>,
    changes_behaviour: Cell<bool>,
}

impl Notes {
    /// Requests still go where they went, and the same ones get in.
    pub fn harmless(&self, at: &impl Place, message: &str) {
        let (file, line, _) = at.place();
        self.lines.borrow_mut().insert((file.to_owned(), line, at.says(message)));
    }

    pub fn changes(&self, at: &impl Place, message: &str) {
        self.changes_behaviour.set(true);
        self.harmless(at, &format!("{message} (changes behaviour)"));
    }

    pub fn finish(self, yaml: String) -> Imported {
        let notes = self.lines.into_inner().into_iter().map(|(.., note)| note).collect();
        Imported { yaml, notes, changes_behaviour: self.changes_behaviour.get() }
    }
}

/// A configuration, and an account of what did not make it in.
#[derive(Debug)]
pub struct Imported {
    pub yaml: String,
    /// Each reads `FILE:LINE: directive: what and why`.
    pub notes: Vec<String>,
    /// Whether something was left out that clients or backends would notice.
    pub changes_behaviour: bool,
}
