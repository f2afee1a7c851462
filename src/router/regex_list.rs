//! Many regexes, matched in one pass for each few hundred.

use std::sync::Arc;

use foldhash::HashMap;
use regex::bytes::{RegexSet, RegexSetBuilder};

use crate::http::path;

/// A set's automaton is built as paths come, in a cache of fixed size. One much larger set would overflow that, and
/// then be slower than trying each regex.
const MOST_IN_A_SET: usize = 256;

/// Regexes in their order, each with the position of its route.
#[derive(Default)]
pub struct RegexList {
    sets: Vec<(Arc<RegexSet>, Vec<usize>)>,
    decode_paths: bool,
}

/// The sets of one table. Tables are rebuilt whenever a task changes, and compiling is slow, so the next takes them over.
#[derive(Default)]
pub struct CompiledSets(HashMap<Vec<String>, Arc<RegexSet>>);

/// Makes the lists of a new table.
pub struct Compiler<'a> {
    pub previous: &'a CompiledSets,
    pub compiled: CompiledSets,
    /// The regexes see a path's bytes, not its escapes.
    pub decode_paths: bool,
}

impl Compiler<'_> {
    pub fn list(&mut self, regexes: &[(String, usize)]) -> RegexList {
        let mut list = RegexList { sets: Vec::new(), decode_paths: self.decode_paths };
        for chunk in regexes.chunks(MOST_IN_A_SET) {
            let (patterns, routes): (Vec<_>, Vec<_>) = chunk.iter().cloned().unzip();
            let known = self.compiled.0.get(&patterns).or_else(|| self.previous.0.get(&patterns));
            let set = known.cloned().unwrap_or_else(|| Arc::new(compile(&patterns)));
            self.compiled.0.insert(patterns, set.clone());
            list.sets.push((set, routes));
        }
        list
    }
}

/// Each regex was compiled alone when it was read, within a limit on its size. So this needs no limit of its own.
fn compile(patterns: &[String]) -> RegexSet {
    let set = RegexSetBuilder::new(patterns).unicode(false).size_limit(usize::MAX).nest_limit(1000).build();
    set.expect("each regex is valid")
}

impl RegexList {
    /// The first route whose regex matches one of `paths`, and that `accepts`.
    pub fn find(&self, paths: &[&str], mut accepts: impl FnMut(usize) -> bool) -> Option<usize> {
        if self.sets.is_empty() {
            return None;
        }
        let paths: Vec<_> =
            paths.iter().map(|it| if self.decode_paths { path::bytes(it) } else { it.as_bytes().into() }).collect();
        for (set, routes) in &self.sets {
            let mut matching = Vec::new();
            for path in paths.iter().filter(|path| set.is_match(path)) {
                matching.extend(set.matches(path));
            }
            matching.sort_unstable();
            matching.dedup();
            if let Some(found) = matching.into_iter().map(|at| routes[at]).find(|route| accepts(*route)) {
                return Some(found);
            }
        }
        None
    }
}
