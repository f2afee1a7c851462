//! YAML text into a [`Node`] that remembers its lines, with `${VAR}` filled in.
//!
//! Variables are filled in after parsing, so a value can never change the file's structure.

use std::collections::{HashMap, HashSet};

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use super::node::{Entry, Node, Origin, Text, Value};
use super::{Fault, modifiers};

const MAX_DEPTH: usize = 32;
/// Bounds what anchors and aliases can multiply a small file into, in bytes.
const MAX_EXPANSION: usize = 64 << 20;

pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

pub fn parse(text: &str, environment: Environment<'_>) -> Result<Node, Fault> {
    let (root, faults) = parse_all(text, environment);
    Fault::first_of(faults).map_or(Ok(root), Err)
}

/// Reads on past a repeated key or a variable that is not set. After any other fault the tree is empty.
pub(super) fn parse_all(text: &str, environment: Environment<'_>) -> (Node, Vec<Fault>) {
    let events = Parser::new_from_str(text);
    let mut reader = Reader { events, environment, anchors: HashMap::new(), size: 0, faults: Vec::new() };
    let root = reader.document().unwrap_or_else(|fault| {
        reader.faults.push(fault);
        Node::default()
    });
    (root, reader.faults)
}

struct Reader<'a> {
    events: Parser<'a, StrInput<'a>>,
    environment: Environment<'a>,
    anchors: HashMap<usize, (Node, usize)>,
    size: usize,
    /// Those that did not end the reading.
    faults: Vec<Fault>,
}

impl<'a> Reader<'a> {
    fn document(&mut self) -> Result<Node, Fault> {
        let mut root = Node::default();
        loop {
            match self.next()? {
                (Event::StreamEnd, _) => return Ok(root),
                (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
                (event, line) => match self.node(event, line, 0)? {
                    Node { value: Value::Null, .. } => {}
                    node if root.value == Value::Null => root = node,
                    _ => return Err(Fault::new("a second YAML document starts here; remove the `---`").on_line(line)),
                },
            }
        }
    }

    fn next(&mut self) -> Result<(Event<'a>, usize), Fault> {
        match self.events.next() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(error)) if error.info().contains("``") => {
                let fix = "remove the ``` of a Markdown block, or quote a value that starts with `";
                Err(Fault::new(format!("not valid YAML: {fix}")).on_line(error.marker().line()))
            }
            Some(Err(error)) => Err(Fault::new(format!(
                "not valid YAML: {}; indent with spaces, and quote a value that starts with * or holds {{ }} or `: `",
                error.info()
            ))
            .on_line(error.marker().line())),
            None => Ok((Event::StreamEnd, 0)),
        }
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Node, Fault> {
        let fault = |message: &str| Fault::new(message).on_line(line);
        if depth > MAX_DEPTH {
            return Err(fault("values are nested deeper than the limit of 32"));
        }
        let before = self.size;
        self.grow(size_of::<Entry>(), line)?;
        let (value, anchor) = match event {
            Event::Scalar(.., Some(tag)) if !tag.is_yaml_core_schema() => {
                return Err(fault("YAML tags are not supported; quote a value that starts with !"));
            }
            Event::Scalar(text, style, anchor, _) => {
                self.grow(text.len(), line)?;
                let null = style == ScalarStyle::Plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let value = if null { Value::Null } else { Value::Text(self.text(&text, line)) };
                (value, anchor)
            }
            Event::SequenceStart(anchor, _) => (self.list(depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth)?, anchor),
            Event::Alias(anchor) => {
                let found = self.anchors.get(&anchor).cloned();
                let (node, size) = found.ok_or_else(|| fault("this alias stands inside its own anchor"))?;
                self.grow(size, line)?;
                return Ok(node);
            }
            _ => return Err(fault("the file ends in the middle of a value")),
        };
        let node = Node { line, value };
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.size - before));
        }
        Ok(node)
    }

    fn grow(&mut self, bytes: usize, line: usize) -> Result<(), Fault> {
        self.size += bytes;
        if self.size > MAX_EXPANSION {
            return Err(Fault::new("the file expands past the limit of 64 MiB; use fewer aliases").on_line(line));
        }
        Ok(())
    }

    fn list(&mut self, depth: usize) -> Result<Value, Fault> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items)),
                (event, line) => items.push(self.node(event, line, depth + 1)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Value, Fault> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        let mut keys = HashSet::new();
        loop {
            let (key, line) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), line) => (key.trim().to_owned(), line),
                (_, line) => {
                    return Err(Fault::new("a key must be plain text; quote a value that holds { }").on_line(line));
                }
            };
            let (event, value_line) = self.next()?;
            let node = self.node(event, value_line, depth + 1)?;
            if key == "<<" {
                merged.extend(match node.value {
                    Value::List(maps) => maps,
                    _ => vec![node],
                });
            } else if keys.insert(key.to_lowercase()) {
                entries.push(Entry { key, line, node });
            } else {
                self.faults.push(Fault::new(format!("`{key}` is set twice; remove one")).on_line(line));
            }
        }
        for node in merged {
            let Value::Map(inherited) = node.value else {
                return Err(Fault::new("`<<` takes a map or a list of maps").on_line(node.line));
            };
            entries.extend(inherited.into_iter().filter(|entry| keys.insert(entry.key.to_lowercase())));
        }
        Ok(Value::Map(entries))
    }

    fn text(&mut self, written: &str, line: usize) -> Text {
        self.fill(written).unwrap_or_else(|message| {
            self.faults.push(Fault::new(message).on_line(line));
            Text { text: written.to_owned(), origin: Origin::Unfilled }
        })
    }

    /// Fills in `${VAR}` and `${VAR:-default}`, each with or without a `|modifier` behind the name.
    /// `$${` is a literal `${`.
    fn fill(&self, written: &str) -> Result<Text, String> {
        let mut text = String::new();
        let mut rest = written;
        let mut origin = Origin::File;
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                text.extend([before, "${"]);
                rest = after;
                continue;
            }
            let (inner, after) = after.split_once('}').ok_or("`${` is not closed; add `}`, or write `$${`")?;
            let (name, default) = inner.split_once(":-").map_or((inner, None), |(name, d)| (name, Some(d)));
            let (name, modifier) = name.split_once('|').map_or((name, None), |(name, m)| (name, Some(m)));
            let mut value = match ((self.environment)(name), default) {
                (Some(value), Some(default)) if value.is_empty() => default.to_owned(),
                (Some(value), _) => value,
                (None, Some(default)) => default.to_owned(),
                (None, None) => {
                    return Err(format!("the variable {name} is not set; set it, or write ${{{name}:-default}}"));
                }
            };
            if let Some(modifier) = modifier {
                value = modifiers::apply(modifier, &value).map_err(|why| format!("the variable {name} {why}"))?;
            }
            text.extend([before, &value]);
            if matches!(origin, Origin::File) {
                origin = Origin::Environment(written.to_owned());
            }
            rest = after;
        }
        text.push_str(rest);
        Ok(Text { text, origin })
    }
}
