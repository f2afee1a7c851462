//! One file's text into a tree of directives.

use std::rc::Rc;
use std::sync::LazyLock;

use regex::Regex;

use super::notes::Place;

/// How deep blocks may nest, across included files too.
const MAX_DEPTH: usize = 32;

/// In a template, a variable at the start of a directive stands for whole directives, or for nothing.
static LONE_VARIABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^\$(?:\{\w+(?::-)?\}|[A-Z][A-Z0-9_]*\b)").expect("a valid pattern"));

#[derive(Debug, Clone, Default)]
pub struct Directive {
    pub name: String,
    pub args: Vec<String>,
    pub block: Option<Vec<Directive>>,
    pub file: Rc<str>,
    pub line: usize,
    /// If the import made it up, the name of the directive that stands on that line.
    pub implied_by: Option<String>,
}

impl Directive {
    /// Empty if there is no such argument.
    pub fn arg(&self, at: usize) -> &str {
        self.args.get(at).map_or("", String::as_str)
    }

    pub fn has(&self, flag: &str) -> bool {
        self.args.iter().any(|arg| arg == flag)
    }

    /// The value of a `name=value` argument.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.args.iter().find_map(|arg| arg.strip_prefix(name)?.strip_prefix('='))
    }

    pub fn children(&self) -> &[Directive] {
        self.block.as_deref().unwrap_or_default()
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Directive> {
        self.children().iter().filter(move |child| child.name == name)
    }

    /// Everything inside, at any depth, in file order.
    pub fn descendants(&self) -> Vec<&Directive> {
        self.children().iter().flat_map(|child| [child].into_iter().chain(child.descendants())).collect()
    }
}

impl Place for Directive {
    fn place(&self) -> (&str, usize, &str) {
        (&self.file, self.line, self.implied_by.as_ref().unwrap_or(&self.name))
    }
}

/// `depth` is the number of blocks around the file.
pub fn parse(text: &str, file: &str, depth: usize) -> Result<Vec<Directive>, String> {
    Parser { rest: text, file: file.into(), line: 1 }.block(None, depth)
}

struct Parser<'a> {
    rest: &'a str,
    file: Rc<str>,
    line: usize,
}

impl Parser<'_> {
    fn block(&mut self, parent: Option<&Directive>, depth: usize) -> Result<Vec<Directive>, String> {
        let mut directives = Vec::new();
        loop {
            match (self.peek(), parent) {
                (None, None) => return Ok(directives),
                (None, Some(parent)) => return Err(parent.says("this block is never closed; add a `}`")),
                (Some('}'), Some(_)) => {
                    self.take();
                    return Ok(directives);
                }
                (Some(c @ ('}' | '{' | ';')), _) => return Err(self.fault(self.line, &format!("unexpected `{c}`"))),
                _ => match self.lone_variable(parent) {
                    Some(variable) => directives.push(variable),
                    None => directives.push(self.directive(depth)?),
                },
            }
        }
    }

    /// It needs no `;`, so it must not take the next directive for its arguments.
    fn lone_variable(&mut self, parent: Option<&Directive>) -> Option<Directive> {
        if parent.is_some_and(|parent| lists("map geo split_clients", &parent.name)) {
            return None;
        }
        let (name, rest) = self.rest.split_at(LONE_VARIABLE.find(self.rest)?.end());
        let variable =
            Directive { name: name.to_owned(), file: self.file.clone(), line: self.line, ..Default::default() };
        self.rest = rest;
        if self.peek() == Some(';') {
            self.take();
        }
        Some(variable)
    }

    fn directive(&mut self, depth: usize) -> Result<Directive, String> {
        let line = self.line;
        let mut directive = Directive { name: self.word()?, file: self.file.clone(), line, ..Default::default() };
        loop {
            match self.peek() {
                None | Some('}') => return Err(directive.says("the directive does not end; add a `;`")),
                Some(';' | '{') => break,
                _ => directive.args.push(self.word()?),
            }
        }
        if self.take() == Some('{') {
            if depth >= MAX_DEPTH {
                return Err(directive.says(&format!("blocks nest deeper than the limit of {MAX_DEPTH}")));
            }
            directive.block = Some(if directive.name.ends_with("_by_lua_block") {
                self.skip_lua(&directive).map(|()| Vec::new())?
            } else {
                self.block(Some(&directive), depth + 1)?
            });
        }
        Ok(directive)
    }

    /// As in nginx, `#`, `}` and quotes are ordinary inside a word, and unknown escapes keep their backslash.
    fn word(&mut self) -> Result<String, String> {
        let line = self.line;
        let mut word = String::new();
        let quote = if self.rest.starts_with(['"', '\'']) { self.take() } else { None };
        while let Some(c) = self.rest.chars().next() {
            if quote.is_none() && (is_space(c) || c == ';' || (c == '{' && !ends_with_dollar(&word))) {
                break;
            }
            self.take();
            match c {
                _ if Some(c) == quote => return Ok(word),
                '\\' => match self.take() {
                    Some(c @ ('"' | '\'' | '\\')) => word.push(c),
                    Some('n') => word.push('\n'),
                    Some('r') => word.push('\r'),
                    Some('t') => word.push('\t'),
                    other => word.extend(['\\'].into_iter().chain(other)),
                },
                // Pasted from a web page. nginx would take it for part of a name, and so miss the directive.
                _ if quote.is_none() && c.is_whitespace() => {
                    let space = format!("U+{:04X} is not a space to nginx; type a plain one", u32::from(c));
                    return Err(self.fault(self.line, &space));
                }
                _ => word.push(c),
            }
        }
        if quote.is_some() { Err(self.fault(line, "this quote is never closed")) } else { Ok(word) }
    }

    fn skip_lua(&mut self, directive: &Directive) -> Result<(), String> {
        let mut depth = 1;
        while depth > 0 {
            if self.rest.starts_with("--") {
                self.skip_line();
            } else if self.rest.starts_with(['"', '\'']) {
                self.word()?;
            } else {
                let c = self.take().ok_or_else(|| directive.says("this block is never closed; add a `}`"))?;
                depth += i32::from(c == '{') - i32::from(c == '}');
            }
        }
        Ok(())
    }

    /// The next character that is neither space nor comment.
    fn peek(&mut self) -> Option<char> {
        loop {
            match self.rest.chars().next()? {
                '#' => self.skip_line(),
                // Joining files leaves byte-order marks in the middle.
                c if is_space(c) || c == '\u{feff}' => _ = self.take(),
                c => return Some(c),
            }
        }
    }

    fn skip_line(&mut self) {
        while self.take().is_some_and(|c| c != '\n') {}
    }

    fn take(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let c = chars.next()?;
        self.rest = chars.as_str();
        self.line += usize::from(c == '\n');
        Some(c)
    }

    fn fault(&self, line: usize, message: &str) -> String {
        format!("{}:{line}: {message}", self.file)
    }
}

/// In a template, a variable may stand for the dollar sign.
fn ends_with_dollar(word: &str) -> bool {
    word.ends_with('$') || word.ends_with("${DOLLAR}")
}

fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n')
}

/// Whether a space-separated list holds the name. An entry may begin or end with `*`.
pub fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| match (listed.strip_suffix('*'), listed.strip_prefix('*')) {
        (Some(start), _) => name.starts_with(start),
        (_, Some(end)) => name.ends_with(end),
        _ => listed == name,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_split_as_nginx_splits_them() {
        let parsed = parse(r#"a 'b c' "d;\"\n" e#f ${G}h \.i '';# j"#, "f", 0).unwrap();
        assert_eq!(parsed[0].args, ["b c", "d;\"\n", "e#f", "${G}h", r"\.i", ""]);
    }

    #[test]
    fn blocks_nest_and_lines_are_counted() {
        let parsed = parse("a{\n# }\nb\n1{c;}x_by_lua_block { s = '}' -- it's }\n t = {} }\nd;}", "f", 0).unwrap();
        let found: Vec<_> = parsed[0].descendants().iter().map(|it| (it.name.as_str(), it.line)).collect();
        assert_eq!(found, [("b", 3), ("c", 4), ("x_by_lua_block", 4), ("d", 6)]);
    }

    #[test]
    fn faults_name_their_line() {
        let deep = "a {".repeat(100_000);
        let cases =
            [("\na {\nb;", 2), ("a {\nb\n}", 2), ("a;\n\n}", 3), ("\na 'b;\n", 2), ("a\u{a0}b;", 1), (&deep, 1)];
        for (text, line) in cases {
            assert!(parse(text, "f", 0).unwrap_err().starts_with(&format!("f:{line}: ")));
        }
    }
}
