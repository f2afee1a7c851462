//! Inheritance between `http`, `server`, `location` and `if`.

use super::syntax::Directive;

/// A block and those around it, outermost first.
#[derive(Clone)]
pub struct Scope<'a> {
    pub block: &'a Directive,
    around: Vec<&'a Directive>,
}

impl<'a> Scope<'a> {
    pub fn new(block: &'a Directive) -> Self {
        Self { block, around: Vec::new() }
    }

    pub fn enter(&self, block: &'a Directive) -> Self {
        Self { block, around: self.around.iter().copied().chain([self.block]).collect() }
    }

    /// The scope of the enclosing block with this name.
    pub fn within(&self, name: &str) -> Self {
        match self.around.iter().position(|block| block.name == name) {
            Some(at) => Self { block: self.around[at], around: self.around[..at].to_vec() },
            None => self.clone(),
        }
    }

    /// From the innermost block outwards.
    pub fn blocks(&self) -> impl Iterator<Item = &'a Directive> {
        [self.block].into_iter().chain(self.around.iter().rev().copied())
    }

    /// The scope of each block, from the outermost to this one.
    pub fn inwards(&self) -> impl Iterator<Item = Self> {
        let outer = |(at, block): (usize, &&'a Directive)| Self { block, around: self.around[..at].to_vec() };
        self.around.iter().enumerate().map(outer).chain([self.clone()])
    }

    /// nginx never merges lists: the innermost block that has any of these directives hides all the outer ones.
    pub fn nearest(&self, names: &[&str]) -> Vec<&'a Directive> {
        let own = |block: &'a Directive| block.children().iter().filter(|it| names.contains(&&*it.name)).collect();
        self.blocks().map(own).find(|found: &Vec<_>| !found.is_empty()).unwrap_or_default()
    }

    pub fn get(&self, name: &str) -> Option<&'a Directive> {
        self.nearest(&[name]).pop()
    }

    pub fn is(&self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|directive| directive.arg(0).eq_ignore_ascii_case(value))
    }
}
