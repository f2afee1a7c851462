//! Finds a file's further faults, once it is known to have one.
//!
//! Typing and validation stop at their first fault. So the faulty key is taken out of the tree, and the rest is loaded
//! again. A fault that only follows from such a removal is not reported.

use super::fault::MOST_FAULTS;
use super::node::{Node, Origin, Value, same_key};
use super::{Fault, yaml};

/// Together these bound the time that a faulty file costs: a large one is loaded again less often.
const MOST_ROUNDS: usize = 50;
const MOST_BYTES: usize = 16 << 20;

/// The step of loading that has failed.
pub enum Failure {
    /// A key or a value is wrong in itself.
    Typing(Fault),
    /// Values do not fit together.
    Validation(Fault),
}

/// A key that was taken out.
struct Removal {
    path: Vec<String>,
    /// How a message would speak of what is now missing.
    mentions: Vec<String>,
}

/// The faults of `root`, whose file has `size` bytes.
pub fn faults(mut root: Node, size: usize, load: impl Fn(Node) -> Result<(), Failure>) -> Vec<Fault> {
    let mut faults = Vec::new();
    let mut removals = Vec::new();
    for _ in 0..MOST_ROUNDS.min(MOST_BYTES / size.max(1)) {
        let (fault, is_consequence) = match load(root.clone()) {
            Ok(()) => break,
            Err(Failure::Typing(fault)) => {
                let is_consequence = touches_a_removed_key(&fault, &removals);
                (fault, is_consequence)
            }
            Err(Failure::Validation(fault)) => {
                let is_consequence =
                    touches_a_removed_key(&fault, &removals) || misses_a_removed_key(&fault, &removals);
                (fault, is_consequence)
            }
        };
        // The parser has named a variable that it could not fill in.
        let is_unfilled = matches!(&root.at(&fault.path).value, Value::Text(text) if text.origin == Origin::Unfilled);
        if !is_consequence && !is_unfilled {
            faults.push(fault.clone().on_line(root.line_of(&fault.path)));
        }
        match replace(&mut root, &fault, &removals).or_else(|| remove(&mut root, &fault)) {
            Some(removal) if faults.len() <= MOST_FAULTS => removals.push(removal),
            _ => break,
        }
    }
    faults
}

/// Whether it is about a removed key, what stands in its place, or a section that has lost one.
fn touches_a_removed_key(fault: &Fault, removals: &[Removal]) -> bool {
    removals.iter().any(|removal| starts_with(&removal.path, &fault.path) || starts_with(&fault.path, &removal.path))
}

fn misses_a_removed_key(fault: &Fault, removals: &[Removal]) -> bool {
    removals.iter().any(|removal| {
        let mentioned = removal.mentions.iter().any(|mention| fault.message.contains(mention));
        match &removal.path[..] {
            // A route's keys concern no other route, except that without them the two may look alike.
            [section, position, ..] if same_key(section, "routes") => {
                (mentioned && starts_with(&fault.path, &removal.path[..2]))
                    || fault.message.starts_with(&format!("routes.{position} "))
            }
            [section, _, _, ..] if same_key(section, "upstreams") => {
                starts_with(&fault.path, &removal.path[..2]) && mentioned
            }
            _ => mentioned,
        }
    })
}

/// A name with dots in it may be one part of a path, or several.
fn starts_with(path: &[String], start: &[String]) -> bool {
    let mut parts = path.iter().flat_map(|part| part.split('.'));
    start.iter().flat_map(|part| part.split('.')).all(|wanted| parts.next().is_some_and(|part| same_key(part, wanted)))
}

/// Replaces a route or an upstream that is faulty as a whole by a harmless one, so that the other routes keep their
/// positions and their upstreams.
fn replace(root: &mut Node, fault: &Fault, removals: &[Removal]) -> Option<Removal> {
    let [section, item] = &root.walk(&fault.path)[..] else { return None };
    let stand_in = match section.node.value {
        Value::List(_) if same_key(&fault.path[0], "routes") => {
            format!("{{host: route-{}.invalid, respond: {{status: 200}}}}", item.position)
        }
        Value::Map(_) if same_key(&fault.path[0], "upstreams") => "{url: 'http://upstream.invalid'}".to_owned(),
        _ => return None,
    };
    let path = fault.path[..item.depth].to_vec();
    if removals.iter().any(|removal| removal.path == path) {
        return None;
    }
    let positions = [section.position, item.position];
    *root.descend(&positions)? = yaml::parse(&stand_in, &|_| None).ok()?;
    Some(Removal { path, mentions: Vec::new() })
}

/// Takes out the innermost key on the fault's path.
fn remove(root: &mut Node, fault: &Fault) -> Option<Removal> {
    let mut steps = root.walk(&fault.path);
    while steps.last()?.entry.is_none() {
        steps.pop();
    }
    let last = steps.pop()?;
    let entry = last.entry?;
    let inner_keys = entry.node.entries().iter().map(|inner| inner.key.as_str());
    let meant = fault.message.split_once("did you mean `").and_then(|(_, rest)| rest.split('`').next());
    let mentions = inner_keys.chain([entry.key.as_str()]).chain(meant).map(|key| format!("`{key}`")).collect();
    let removal = Removal { path: fault.path[..last.depth].to_vec(), mentions };

    let position = last.position;
    let positions: Vec<_> = steps.iter().map(|step| step.position).collect();
    if let Value::Map(entries) = &mut root.descend(&positions)?.value {
        entries.remove(position);
    }
    Some(removal)
}
