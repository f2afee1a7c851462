//! Words in which the environment's variables are marked.

use crate::import::yaml::{CLOSE, OPEN};

/// Splits a word into what stands before its last variable, that variable, and what follows it.
pub fn around_last(word: &str) -> Option<(&str, &str, &str)> {
    let (before, rest) = word.split_at(word.rfind(OPEN)?);
    let (variable, after) = rest.split_at(rest.find(CLOSE)? + 1);
    Some((before, variable, after))
}

/// `${NAME}` as `${NAME|modifier}`.
pub fn modified(variable: &str, modifier: &str) -> String {
    let (name, rest) = variable.split_at(variable.find([':', CLOSE]).unwrap_or(variable.len()));
    format!("{name}|{modifier}{rest}")
}

/// The names of variables keep their case.
pub fn in_lower_case(word: &str) -> String {
    let lower = |piece: &str| if piece.ends_with(CLOSE) { piece.to_owned() } else { piece.to_ascii_lowercase() };
    word.split_inclusive([OPEN, CLOSE]).map(lower).collect()
}
