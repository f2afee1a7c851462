//! The untyped tree that both a YAML file and a service's tags become.

/// A value and the line it stands on (0 for none).
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub enum Value {
    #[default]
    Null,
    Text(Text),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

/// A scalar. The key that holds it decides whether it is a number, a flag or a string.
#[derive(Debug, Clone, PartialEq)]
pub struct Text {
    pub text: String,
    pub origin: Origin,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Origin {
    File,
    /// Holds the text as written. Messages quote that, since the value may be a secret.
    Environment(String),
    /// Its variable could not be filled in, so the file is refused. The text is as written.
    Unfilled,
    /// Spaces separate the items of a list.
    Tag,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub key: String,
    pub line: usize,
    pub node: Node,
}

/// One step of a fault's path into a tree.
pub(super) struct Step<'a> {
    /// Among the entries of a map or the items of a list.
    pub position: usize,
    /// `None` in a list.
    pub entry: Option<&'a Entry>,
    pub node: &'a Node,
    /// How many parts of the path lead here. A key with dots in it is several parts.
    pub depth: usize,
}

/// Keys ignore letter case, and `-` stands for `_`.
pub fn same_key(a: &str, b: &str) -> bool {
    let fold = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
    a.trim().bytes().map(fold).eq(b.trim().bytes().map(fold))
}

impl Node {
    pub fn text(text: impl Into<String>, origin: Origin) -> Self {
        Self { line: 0, value: Value::Text(Text { text: text.into(), origin }) }
    }

    pub fn entries(&self) -> &[Entry] {
        match &self.value {
            Value::Map(entries) => entries,
            _ => &[],
        }
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.entries().iter().find(|entry| same_key(&entry.key, key)).map(|entry| &entry.node)
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Node> {
        let Value::Map(entries) = &mut self.value else { return None };
        entries.iter_mut().find(|entry| same_key(&entry.key, key)).map(|entry| &mut entry.node)
    }

    pub fn remove(&mut self, key: &str) -> Option<Node> {
        let Value::Map(entries) = &mut self.value else { return None };
        let at = entries.iter().position(|entry| same_key(&entry.key, key))?;
        Some(entries.remove(at).node)
    }

    /// The child under `key`, made if need be. `None` if this node is a scalar or a list.
    pub fn child(&mut self, key: &str) -> Option<&mut Node> {
        if self.value == Value::Null {
            self.value = Value::Map(Vec::new());
        }
        if self.get(key).is_none()
            && let Value::Map(entries) = &mut self.value
        {
            entries.push(Entry { key: key.to_owned(), line: 0, node: Node::default() });
        }
        self.get_mut(key)
    }

    /// A copy with only the keys that `keep` accepts.
    pub fn only(&self, keep: impl Fn(&str) -> bool) -> Node {
        let entries = self.entries().iter().filter(|entry| keep(&entry.key)).cloned().collect();
        Node { line: self.line, value: Value::Map(entries) }
    }

    /// Takes from `defaults` what this node does not say. Maps merge; lists and scalars do not.
    pub fn inherit(&mut self, defaults: &Node) {
        if self.value == Value::Null {
            self.clone_from(defaults);
            return;
        }
        for default in defaults.entries() {
            if let Some(own) = self.get_mut(&default.key) {
                own.inherit(&default.node);
            } else if let Value::Map(entries) = &mut self.value {
                entries.push(default.clone());
            }
        }
    }

    /// The line of the deepest part of `path` that exists.
    pub fn line_of(&self, path: &[String]) -> usize {
        match self.walk(path).last() {
            Some(Step { entry: Some(entry), depth, .. }) if *depth == path.len() => entry.line,
            Some(step) => step.node.line,
            None => self.line,
        }
    }

    /// The deepest part of `path` that exists.
    pub(super) fn at(&self, path: &[String]) -> &Node {
        self.walk(path).last().map_or(self, |step| step.node)
    }

    /// Follows `path` as far as it exists.
    pub(super) fn walk(&self, path: &[String]) -> Vec<Step<'_>> {
        let mut steps = Vec::new();
        let mut node = self;
        let mut depth = 0;
        while let Some(part) = path.get(depth) {
            let step = match &node.value {
                Value::List(items) => part.parse().ok().and_then(|position: usize| {
                    Some(Step { position, entry: None, node: items.get(position)?, depth: depth + 1 })
                }),
                _ => node.step_into_map(path, depth),
            };
            match step {
                Some(step) => {
                    node = step.node;
                    depth = step.depth;
                    steps.push(step);
                }
                // A map stands for a list of one.
                None if part == "0" && matches!(node.value, Value::Map(_)) => depth += 1,
                None => break,
            }
        }
        steps
    }

    /// The entry with the longest key that `path` continues with after `depth` parts.
    fn step_into_map(&self, path: &[String], depth: usize) -> Option<Step<'_>> {
        let steps = self.entries().iter().enumerate().filter_map(|(position, entry)| {
            let parts = if same_key(&entry.key, &path[depth]) { 1 } else { entry.key.split('.').count() };
            let fits = same_key(&entry.key, &path.get(depth..depth + parts)?.join("."));
            fits.then_some(Step { position, entry: Some(entry), node: &entry.node, depth: depth + parts })
        });
        steps.max_by_key(|step| step.depth)
    }

    /// The node that the positions of some steps lead to.
    pub(super) fn descend(&mut self, positions: &[usize]) -> Option<&mut Node> {
        positions.iter().try_fold(self, |node, position| match &mut node.value {
            Value::List(items) => items.get_mut(*position),
            Value::Map(entries) => entries.get_mut(*position).map(|entry| &mut entry.node),
            _ => None,
        })
    }
}
