//! What is wrong with a configuration, and where.

use std::fmt;

use super::invisible;

/// How many of a file's faults are shown.
pub(super) const MOST_FAULTS: usize = 10;
/// How many characters are shown of one key or value, and of a whole message.
const LONGEST_WORD: usize = 300;
const LONGEST_MESSAGE: usize = 900;

/// One mistake in a file or in a service's tags.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    /// Counted from 1. Tags and flags have none.
    pub line: Option<usize>,
    /// The keys and list positions that lead to the value, outermost first.
    pub path: Vec<String>,
    /// The cause, and the likely fix.
    pub message: String,
    /// The further faults of the same file.
    pub others: Vec<Fault>,
}

impl Fault {
    pub fn new(message: impl Into<String>) -> Self {
        Self { line: None, path: Vec::new(), message: message.into(), others: Vec::new() }
    }

    /// The first of `faults`, with the rest as its others.
    pub(super) fn first_of(faults: Vec<Fault>) -> Option<Self> {
        let mut faults = faults.into_iter();
        let first = faults.next()?;
        Some(Self { others: faults.take(MOST_FAULTS).collect(), ..first })
    }

    /// Places the fault under a dotted key.
    pub fn under(mut self, key: impl fmt::Display) -> Self {
        self.path.splice(0..0, key.to_string().split('.').map(str::to_owned));
        self
    }

    /// Sets the line, unless a more exact one is known. Line 0 means none.
    pub fn on_line(mut self, line: usize) -> Self {
        self.line = self.line.or((line > 0).then_some(line));
        self
    }

    /// A line for this fault and each other, in the form that editors can follow: `file:line: key: cause`.
    pub fn in_file(&self, file: &str) -> String {
        let mut faults: Vec<_> = [self].into_iter().chain(&self.others).take(MOST_FAULTS).collect();
        faults.sort_by_key(|fault| fault.line);
        let located = faults.into_iter().map(|fault| match fault.line {
            Some(line) => format!("{file}:{line}: {fault}"),
            None => format!("{file}: {fault}"),
        });
        let mut lines: Vec<_> = located.collect();
        if self.others.len() >= MOST_FAULTS {
            lines.push(format!("{file}: there are more faults than these {MOST_FAULTS}"));
        }
        lines.join("\n")
    }
}

/// Cuts a message that quotes a very long key or value. Its end stays, since that holds the cause and the fix.
pub fn shorten(message: &str) -> String {
    let words: Vec<_> = message.split(' ').map(|word| without_middle(word, LONGEST_WORD)).collect();
    without_middle(&words.join(" "), LONGEST_MESSAGE)
}

fn without_middle(text: &str, longest: usize) -> String {
    let length = text.chars().count();
    if length <= longest {
        return text.to_owned();
    }
    let kept = longest / 3;
    let start: String = text.chars().take(kept).collect();
    let end: String = text.chars().skip(length - kept).collect();
    format!("{start}[...]{end}")
}

/// Refuses the value of `key`.
pub(super) fn refuse<T>(key: &str, message: impl Into<String>) -> Result<T, Fault> {
    Err(Fault::new(message).under(key))
}

/// The fix for a misspelt name: the nearest valid one, else all of them.
pub fn suggest<'a>(given: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    let valid: Vec<_> = valid.into_iter().collect();
    let given: String = given.to_lowercase().chars().take(64).collect();
    let nearest = valid
        .iter()
        .filter(|name| name.len() <= LONGEST_WORD)
        .map(|name| (strsim::damerau_levenshtein(&given, name), name))
        .min()
        .filter(|(distance, name)| *distance <= (name.len() / 3).max(1));
    match nearest {
        Some((_, name)) => format!("did you mean `{name}`?"),
        None if valid.is_empty() => "none is defined".to_owned(),
        None => format!("use one of: {}", valid.join(", ")),
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self.path.join(".") {
            key if key.is_empty() => self.message.clone(),
            key => format!("{key}: {}", self.message),
        };
        f.write_str(&shorten(&invisible::reveal(&text)))
    }
}

impl std::error::Error for Fault {}

impl serde::de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message.to_string())
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        Self::new(format!("unknown key; {}", suggest(field, expected.iter().copied())))
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        Self::new(format!("unknown value `{variant}`; {}", suggest(variant, expected.iter().copied())))
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(format!("`{field}` is missing; add it"))
    }
}
