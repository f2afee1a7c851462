//! Holds the imports in `src/` to one direction: down the order of the top-level modules, and with no circle among
//! the files of any module.
//!
//! It reads paths, in `use` and in code, and follows re-exports to the file that defines an item. It does not see a
//! call of a method that another file adds to a type. Unit tests may import anything.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

/// A module may use those of earlier lines, and those of its own line as long as that makes no circle.
const LAYERS: &[&[&str]] = &[
    &["net", "http"],
    &["config", "telemetry", "aws"],
    &["discovery"],
    &["upstream"],
    &["auth", "certs"],
    &["router"],
    &["filters"],
    &["proxy"],
    &["server"],
    &["controllers"],
    &["admin", "import", "demo", "cli", "fuzz"],
];

#[test]
fn imports_go_one_way() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = Vec::new();
    read_sources(&root, &root, &mut files);
    assert!(files.len() > 100, "only {} files were found", files.len());
    let faults = Crate::new(files).faults();
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn an_import_from_a_later_layer_is_named() {
    let faults = faults_of(&[
        ("config/mod.rs", "fn load() { crate::router::Table::new(); }"),
        ("router/mod.rs", "pub struct Table;"),
    ]);
    assert_eq!(faults, ["against the order: config/mod.rs uses Table of router/mod.rs"]);
}

#[test]
fn a_circle_is_found_through_re_exports() {
    let faults = faults_of(&[
        ("aws/mod.rs", "mod a; mod b; pub use a::A as First; pub use b::*;"),
        ("aws/a.rs", "use super::{B}; pub struct A(B);"),
        ("aws/b.rs", "pub struct B(Box<crate::aws::First>);"),
    ]);
    assert_eq!(faults, ["circle: aws/a.rs uses B of aws/b.rs; aws/b.rs uses A of aws/a.rs"]);
}

#[test]
fn a_parent_that_calls_the_child_that_imports_it_is_a_circle() {
    let faults = faults_of(&[
        ("aws/mod.rs", "mod a; pub use a::start; pub struct Aws; fn run() { start(Aws) }"),
        ("aws/a.rs", "use super::Aws; pub fn start(_: Aws) {}"),
    ]);
    assert_eq!(faults, ["circle: aws/mod.rs uses start of aws/a.rs; aws/a.rs uses Aws of aws/mod.rs"]);
}

#[test]
fn re_exports_comments_strings_and_unit_tests_make_no_circle() {
    let faults = faults_of(&[
        ("aws/mod.rs", "mod a; mod b; pub use a::A; pub use b::B;"),
        ("aws/a.rs", "use super::B; pub struct A(B);"),
        (
            "aws/b.rs",
            "// super::A\npub struct B; const S: (char, &str) = ('\"', \"super::A\");\n#[cfg(test)]\nmod tests { use crate::aws::A; }",
        ),
    ]);
    assert_eq!(faults, [""; 0]);
}

fn faults_of(files: &[(&str, &str)]) -> Vec<String> {
    Crate::new(files.iter().map(|(name, text)| (name.to_string(), text.to_string())).collect()).faults()
}

/// Adds the name and the text of each file of the library.
fn read_sources(root: &Path, directory: &Path, files: &mut Vec<(String, String)>) {
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        let name = path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
        if path.is_dir() {
            read_sources(root, &path, files);
        } else if name.ends_with(".rs") && !name.ends_with("tests.rs") && name != "main.rs" && name != "lib.rs" {
            files.push((name, fs::read_to_string(path).unwrap()));
        }
    }
}

/// A path of modules or to an item, by its segments.
type ItemPath = Vec<String>;

struct Crate {
    /// By the path of the module that each is.
    files: BTreeMap<ItemPath, File>,
}

/// One file's use of an item of another.
struct Import<'a> {
    from: &'a ItemPath,
    to: ItemPath,
    item: String,
}

impl Crate {
    fn new(sources: Vec<(String, String)>) -> Self {
        let mut files = BTreeMap::new();
        for (name, text) in sources {
            let module = name.trim_end_matches(".rs").trim_end_matches("/mod").split('/').map(str::to_owned).collect();
            files.insert(module, File::parse(name, &text));
        }
        Self { files }
    }

    fn faults(&self) -> Vec<String> {
        let mut faults = BTreeSet::new();
        // Between the parts of one module: its own file, its other files, and its directories, each as a whole.
        let mut graphs = BTreeMap::<ItemPath, Graph>::new();
        for Import { from, to, item } in self.imports() {
            let text = format!("{} uses {item} of {}", self.files[from].name, self.files[&to].name);
            if layer(&to[0]) > layer(&from[0]) {
                faults.insert(format!("against the order: {text}"));
                continue;
            }
            let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let part = |module: &ItemPath| module.get(shared).cloned().unwrap_or_default();
            let graph = graphs.entry(from[..shared].to_vec()).or_default();
            graph.entry(part(from)).or_default().entry(part(&to)).or_insert(text);
        }
        for graph in graphs.values() {
            let mut reported = BTreeSet::new();
            for circle in graph.keys().filter_map(|start| shortest_circle(graph, start)) {
                if reported.insert(BTreeSet::from_iter(circle.clone())) {
                    faults.insert(format!("circle: {}", circle.join("; ")));
                }
            }
        }
        faults.into_iter().collect()
    }

    fn imports(&self) -> Vec<Import<'_>> {
        let mut imports = Vec::new();
        for (from, file) in &self.files {
            for path in &file.used {
                match self.resolve(from, path) {
                    Some((to, item)) if to != *from => imports.push(Import { from, to, item }),
                    _ => {}
                }
            }
        }
        imports
    }

    /// The module that defines what `path` names inside `module`, with the item's name there. `None` for a module,
    /// and for what is not of this crate.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<(ItemPath, String)> {
        let (first, rest) = path.split_first()?;
        let child = [module, std::slice::from_ref(first)].concat();
        match first.as_str() {
            "crate" => return self.resolve(&[], rest),
            "self" => return self.resolve(module, rest),
            "super" => return self.resolve(module.split_last()?.1, rest),
            _ if !rest.is_empty() && self.files.contains_key(&child) => return self.resolve(&child, rest),
            _ => {}
        }
        let file = self.files.get(module)?;
        if file.defined.contains(first) {
            return Some((module.to_vec(), first.clone()));
        }
        if let Some(original) = file.names.get(first) {
            // `use glob::glob` names another crate, not itself.
            if original[0] == *first && !self.files.contains_key(&child) {
                return None;
            }
            return self.resolve(module, &[original, rest].concat());
        }
        let mut opened = file.globs.iter().map(|glob| module_at(module, glob));
        let home = opened.find(|other| self.files.get(other).is_some_and(|other| other.defined.contains(first)))?;
        Some((home, first.clone()))
    }
}

/// Where `path` leads from `module`, if each of its segments is a module.
fn module_at(module: &[String], path: &[String]) -> ItemPath {
    let mut reached = module.to_vec();
    for segment in path {
        match segment.as_str() {
            "crate" => reached.clear(),
            "self" => {}
            "super" => _ = reached.pop(),
            _ => reached.push(segment.clone()),
        }
    }
    reached
}

fn layer(module: &str) -> usize {
    let found = LAYERS.iter().position(|layer| layer.contains(&module));
    found.unwrap_or_else(|| panic!("give src/{module} a place in LAYERS"))
}

/// For each part, the parts that it uses, each with one example.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

/// The examples along the shortest way from `start` back to it.
fn shortest_circle<'a>(graph: &'a Graph, start: &'a String) -> Option<Vec<&'a str>> {
    let mut seen = BTreeSet::new();
    let mut queue = VecDeque::from([(start, Vec::new())]);
    while let Some((part, way)) = queue.pop_front() {
        for (next, example) in graph.get(part).into_iter().flatten() {
            let way = [&way[..], &[example.as_str()]].concat();
            if next == start {
                return Some(way);
            }
            if seen.insert(next) {
                queue.push_back((next, way));
            }
        }
    }
    None
}

#[derive(Default)]
struct File {
    name: String,
    /// The items at its top level.
    defined: BTreeSet<String>,
    /// What its `use` lines bring in by name, and the paths that they end with `*`.
    names: BTreeMap<String, ItemPath>,
    globs: Vec<ItemPath>,
    /// The paths in its code and in its private `use` lines. A re-export alone is no use.
    used: BTreeSet<ItemPath>,
}

impl File {
    fn parse(name: String, text: &str) -> Self {
        let mut file = Self { name, ..Self::default() };
        let tokens = tokens(text.split("#[cfg(test)]\nmod tests {").next().unwrap());
        let mut rest = &tokens[..];
        let mut depth = 0;
        while !rest.is_empty() {
            rest = match rest {
                ["pub", "use", tail @ ..] | ["pub", "(", _, ")", "use", tail @ ..] => file.use_tree(tail, Vec::new()).1,
                ["use", tail @ ..] if tail[0] != "<" => {
                    let (paths, tail) = file.use_tree(tail, Vec::new());
                    file.used.extend(paths);
                    tail
                }
                ["const", "fn", ..] => &rest[1..],
                ["struct" | "enum" | "trait" | "type" | "fn" | "const" | "static", name, tail @ ..]
                | ["macro_rules", "!", name, tail @ ..] => {
                    if depth == 0 {
                        file.defined.insert(name.to_string());
                    }
                    tail
                }
                // A field or a method.
                [".", ".", tail @ ..] | [".", _, tail @ ..] if !matches!(rest[1], "{" | "}") => tail,
                [brace @ ("{" | "}"), tail @ ..] => {
                    depth += if *brace == "{" { 1 } else { -1 };
                    tail
                }
                _ => {
                    let (path, tail) = take_path(rest);
                    file.used.insert(path);
                    tail
                }
            };
        }
        file
    }

    /// Reads one tree of a `use` line. Returns the paths that it names, and the tokens after it.
    fn use_tree<'a>(&mut self, tokens: &'a [&'a str], mut path: ItemPath) -> (Vec<ItemPath>, &'a [&'a str]) {
        match tokens {
            ["{", tail @ ..] => {
                let mut paths = Vec::new();
                let mut rest = tail;
                while rest[0] != "}" {
                    let (more, tail) = self.use_tree(rest, path.clone());
                    paths.extend(more);
                    rest = tail.strip_prefix(&[","]).unwrap_or(tail);
                }
                (paths, &rest[1..])
            }
            ["*", tail @ ..] => {
                self.globs.push(path);
                (Vec::new(), tail)
            }
            [segment, "::", tail @ ..] => {
                path.push(segment.to_string());
                self.use_tree(tail, path)
            }
            [last, "as", name, tail @ ..] | [last @ name, tail @ ..] => {
                if *last != "self" {
                    path.push(last.to_string());
                }
                let name = if *name == "self" { path[path.len() - 1].clone() } else { name.to_string() };
                self.names.insert(name, path.clone());
                (vec![path], tail)
            }
            [] => panic!("a `use` in {} does not end", self.name),
        }
    }
}

fn take_path<'a>(tokens: &'a [&'a str]) -> (ItemPath, &'a [&'a str]) {
    let mut path = vec![tokens[0].to_owned()];
    let mut rest = &tokens[1..];
    while let ["::", segment, tail @ ..] = rest {
        path.push(segment.to_string());
        rest = tail;
    }
    (path, rest)
}

/// Words and punctuation, without comments, strings, characters and lifetimes.
fn tokens(text: &str) -> Vec<&str> {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        let skipped =
            r###"//[^\n]*|b?r##".*?"##|b?r#".*?"#|b?r"[^"]*"|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'])'|'[a-z_]+"###;
        Regex::new(&format!(r"(?s){skipped}|([A-Za-z0-9_]+|::|[^ \n])")).unwrap()
    });
    TOKEN.captures_iter(text).filter_map(|found| Some(found.get(1)?.as_str())).collect()
}
