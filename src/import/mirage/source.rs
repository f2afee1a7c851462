//! The file's keys and values, with its template's variables in berthgate's form.

use std::path::Path;

use super::template::{self, Call, Expanded, MARK};
use crate::config::node::{Node, Value};
use crate::config::{self, Fault, suggest};
use crate::import::notes::{Notes, Place};
use crate::import::yaml::{CLOSE, OPEN, Yaml, bare, text};

static ABSENT: Node = Node { line: 0, value: Value::Null };

pub struct Source {
    file: String,
    template: Expanded,
    root: Node,
    pub notes: Notes,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, String> {
        let file = path.display().to_string();
        let bytes = config::text::read(path).map_err(|error| format!("{file}: cannot read it: {error}"))?;
        let template = config::text::decode(&bytes).and_then(|text| template::expand(&text));
        let template = template.map_err(|fault| fault.in_file(&file))?;
        let root = config::yaml::parse(&template.text, &|_| None)
            .map_err(|fault| Fault { line: fault.line.map(|line| template.line(line)), ..fault }.in_file(&file))?;
        Ok(Self { file, template, root, notes: Notes::default() })
    }

    pub fn root(&self) -> Key<'_> {
        Key { source: self, path: String::new(), line: 1, node: &self.root }
    }
}

/// A key, whether the file has it or not. One that is absent stands on its parent's line.
#[derive(Clone)]
pub struct Key<'a> {
    source: &'a Source,
    path: String,
    line: usize,
    node: &'a Node,
}

impl Place for Key<'_> {
    fn place(&self) -> (&str, usize, &str) {
        (&self.source.file, self.source.template.line(self.line), &self.path)
    }
}

/// What a key's value must be, which decides whether a variable's default is kept.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    Anything,
    Filled,
    Secret,
}

impl<'a> Key<'a> {
    pub fn harmless(&self, message: &str) {
        self.source.notes.harmless(self, message);
    }

    pub fn changes(&self, message: &str) {
        self.source.notes.changes(self, message);
    }

    pub fn is_set(&self) -> bool {
        self.node.value != Value::Null
    }

    /// The value under a name, which must match in letter case too, or at a position.
    pub fn get(&self, name: &str) -> Self {
        let found = match &self.node.value {
            Value::List(items) => name.parse().ok().and_then(|at: usize| items.get(at)).map(|it| (it.line, it)),
            _ => self.node.entries().iter().find(|entry| entry.key == name).map(|entry| (entry.line, &entry.node)),
        };
        let (line, node) = found.unwrap_or((self.line, &ABSENT));
        let path = if self.path.is_empty() { name.to_owned() } else { format!("{}.{name}", self.path) };
        Self { source: self.source, path, line, node }
    }

    /// A map's values under `names`. Any other key gets a note.
    pub fn keys<const N: usize>(&self, names: [&str; N]) -> Result<[Self; N], String> {
        if !matches!(self.node.value, Value::Map(_) | Value::Null) {
            return Err(self.says(&format!("expected a map with the keys {}", names.join(", "))));
        }
        for entry in self.node.entries().iter().filter(|entry| !names.contains(&&*entry.key)) {
            if entry.key.contains(MARK) {
                return Err(Self { line: entry.line, ..self.clone() }.says("a key cannot be a variable; write it out"));
            }
            let hint = suggest(&entry.key, names);
            self.get(&entry.key).harmless(&format!("left out; mirage-ecs ignores this key too; {hint}"));
        }
        Ok(names.map(|name| self.get(name)))
    }

    pub fn items(&self) -> Result<Vec<Self>, String> {
        match &self.node.value {
            Value::Null => Ok(Vec::new()),
            Value::List(items) => Ok((0..items.len()).map(|at| self.get(&at.to_string())).collect()),
            _ => Err(self.says("expected a list; write each item after a `- `, with at most one item in a variable")),
        }
    }

    /// A list's items that are not empty.
    pub fn texts(&self) -> Result<Vec<String>, String> {
        self.items()?.iter().filter_map(|item| item.filled().transpose()).collect()
    }

    /// `None` if it is absent or empty, which mirage-ecs does not tell apart.
    pub fn text(&self) -> Result<Option<String>, String> {
        self.read(Need::Anything)
    }

    /// For a value that berthgate does not take empty.
    pub fn filled(&self) -> Result<Option<String>, String> {
        self.read(Need::Filled)
    }

    pub fn required(&self) -> Result<String, String> {
        self.filled()?.ok_or_else(|| self.says("it is missing; add it"))
    }

    pub fn secret(&self) -> Result<Option<String>, String> {
        match self.read(Need::Secret)? {
            Some(secret) if !secret.starts_with("${") && !config::Secret::is_plain(&secret) => {
                Err(self.says("berthgate would fetch or refuse a secret that looks like a reference; choose another"))
            }
            secret => Ok(secret),
        }
    }

    /// `None` if it is what berthgate takes by default too.
    pub fn flag(&self, default: bool) -> Result<Option<Yaml>, String> {
        let Some(value) = self.filled()? else { return Ok(None) };
        let flag = match &*value.to_lowercase() {
            _ if value.contains(OPEN) => return Ok(Some(text(value))),
            "true" | "yes" | "y" | "on" => true,
            "false" | "no" | "n" | "off" => false,
            _ => return Err(self.says("expected true or false")),
        };
        Ok((flag != default).then(|| bare(flag)))
    }

    fn read(&self, need: Need) -> Result<Option<String>, String> {
        let written = match &self.node.value {
            Value::Null => return Ok(None),
            Value::Text(written) => &written.text,
            _ => return Err(self.says("expected a single value")),
        };
        // YAML's escapes can spell what decoding refuses.
        let control = || self.says("the value holds a control character; remove it");
        if written.contains([OPEN, CLOSE]) {
            return Err(control());
        }
        let alone = written.starts_with(MARK) && written.ends_with(MARK) && written.matches(MARK).count() == 2;
        let need = if need == Need::Filled && !alone { Need::Anything } else { need };
        let mut value = String::new();
        for (at, part) in written.split(MARK).enumerate() {
            if at % 2 == 0 {
                value += part;
            } else if value.ends_with('$') {
                return Err(self.says("berthgate cannot have a `$` just before a variable; move it into the variable"));
            } else {
                let call = part.parse().ok().and_then(|at: usize| self.source.template.calls.get(at));
                value += &self.variable(call.ok_or_else(control)?, need);
            }
        }
        Ok(Some(value).filter(|value| !value.is_empty()))
    }

    fn variable(&self, call: &Call, need: Need) -> String {
        let name = &call.args[0];
        if call.in_list {
            self.changes(&format!("{name} must now hold one item; give each further item its own variable"));
        }
        if let [_, unread @ .., _] = &call.args[..]
            && !unread.is_empty()
        {
            self.changes(&format!("only {name} is read, not {}; variables do not nest here", unread.join(" or ")));
        }
        let is_capitals = |text: &str| {
            text.starts_with(|c: char| c.is_ascii_uppercase())
                && text.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
        };
        match call.args[1..].last() {
            None if call.must => {}
            None => self.harmless(&format!("{name} must be set; unset, mirage-ecs took its name for the value")),
            Some(default) if default.is_empty() && need != Need::Anything => {
                self.harmless(&format!(
                    "{name} must be set and not empty; if it is unused, remove this from the result"
                ));
            }
            Some(default) if default.contains(|c: char| c == '}' || c.is_control()) || default.contains("${") => {
                self.changes(&format!("{name} must be set; a default cannot hold `}}`, `${{` or a line break here"));
            }
            Some(default) if need == Need::Secret && is_capitals(default) => {
                self.changes(&format!("{name} must be set; its default looks like a variable's name, so is no secret"));
            }
            Some(default) => {
                if is_capitals(default) && default.contains('_') && !default.starts_with("FARGATE") {
                    self.changes(&format!(
                        "{default} is only {name}'s default text; mirage-ecs tried it as a variable"
                    ));
                }
                return variable(&format!("{name}:-{default}"));
            }
        }
        variable(name)
    }
}

pub fn variable(name: &str) -> String {
    format!("{OPEN}{name}{CLOSE}")
}

/// Converts text, or the default of a lone variable. Text around a variable stays as it is.
pub fn convert(value: &str, how: impl Fn(&str) -> String) -> String {
    let lone = value.strip_prefix(OPEN).and_then(|it| it.strip_suffix(CLOSE)).filter(|it| !it.contains(OPEN));
    match lone.and_then(|inner| inner.split_once(":-")) {
        Some((name, default)) => variable(&format!("{name}:-{}", how(default))),
        None if value.contains(OPEN) => value.to_owned(),
        None => how(value),
    }
}

/// A number, or text with a variable.
pub fn number(value: String) -> Yaml {
    value.parse::<u32>().map_or_else(|_| text(value), bare)
}
