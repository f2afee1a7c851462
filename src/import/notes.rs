//! The account of what was left out or changed.

use std::cell::RefCell;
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

/// The gravest first, which is the order in which notes are printed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    Changes,
    Differs,
    Harmless,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Note {
    weight: Weight,
    file: String,
    line: usize,
    /// With the directive's name.
    message: String,
    /// With the file and line too.
    text: String,
}

/// A set, because an inherited directive is met once for each location.
#[derive(Default)]
pub struct Notes(RefCell<BTreeSet<Note>>);

impl Notes {
    /// Requests still go where they went, and the same ones get in.
    pub fn harmless(&self, at: &impl Place, message: &str) {
        self.add(Weight::Harmless, at, message.to_owned());
    }

    /// One of the deliberate differences that the manual lists. Each is printed once, at its first place.
    pub fn differs(&self, at: &impl Place, message: &str) {
        self.add(Weight::Differs, at, format!("{message} (deliberate difference)"));
    }

    pub fn changes(&self, at: &impl Place, message: &str) {
        self.add(Weight::Changes, at, format!("{message} (changes behaviour)"));
    }

    fn add(&self, weight: Weight, at: &impl Place, message: String) {
        let (file, line, name) = at.place();
        let text = at.says(&message);
        let message = format!("{name}: {message}");
        self.0.borrow_mut().insert(Note { weight, file: file.to_owned(), line, message, text });
    }

    pub fn finish(self, yaml: String) -> Imported {
        let mut notes: Vec<_> = self.0.into_inner().into_iter().collect();
        let mut said = BTreeSet::new();
        notes.retain(|note| note.weight != Weight::Differs || said.insert(note.message.clone()));
        let changes_behaviour = notes.iter().any(|note| note.weight == Weight::Changes);
        Imported { yaml, notes: notes.into_iter().map(|note| note.text).collect(), changes_behaviour }
    }
}

/// A configuration, and an account of what did not make it in.
#[derive(Debug)]
pub struct Imported {
    pub yaml: String,
    /// Each reads `FILE:LINE: directive: what and why`. Those that change behaviour come first.
    pub notes: Vec<String>,
    /// Whether something was left out that clients or backends would notice.
    pub changes_behaviour: bool,
}
