//! The Go template that mirage-ecs runs over its file. Each variable becomes a mark, so that the rest parses as YAML.

use crate::config::Fault;

/// A mark is a position in [`Expanded::calls`] between two of these. Unicode reserves it for a program's own use.
pub const MARK: char = '\u{fdd0}';

const SPACE: [char; 3] = [' ', '\t', '\n'];

/// One use of `env` or `must_env`.
pub struct Call {
    pub must: bool,
    /// Never empty. The last of several is the default.
    pub args: Vec<String>,
    /// It stands unquoted inside `[ ]`, where its value could be several items.
    pub in_list: bool,
}

#[derive(Default)]
pub struct Expanded {
    pub text: String,
    pub calls: Vec<Call>,
    /// The file's line for each line of `text` but the first, since trimming and comments remove some.
    lines: Vec<usize>,
}

pub fn expand(file: &str) -> Result<Expanded, Fault> {
    let mut out = Expanded::default();
    let mut rest = file;
    let mut line = 1;
    if let Some((before, _)) = file.split_once(MARK) {
        return Err(Fault::new("this line holds the noncharacter U+FDD0; remove it").on_line(1 + breaks(before)));
    }
    while let Some((before, inside)) = rest.split_once("{{") {
        let trimmed = inside.strip_prefix('-').filter(|it| it.starts_with(SPACE));
        out.copy(if trimmed.is_some() { before.trim_end_matches(SPACE) } else { before }, line);
        let fault = |why: String| Fault::new(why).on_line(line + breaks(before));
        let (tokens, after) = action(trimmed.unwrap_or(inside)).map_err(fault)?;
        if !tokens.is_empty() {
            let (must, args) = call(&tokens).map_err(fault)?;
            let in_list = out.text.trim_end_matches(SPACE).ends_with('[');
            out.text += &format!("{MARK}{}{MARK}", out.calls.len());
            out.calls.push(Call { must, args, in_list });
        }
        line += breaks(&rest[..rest.len() - after.len()]);
        rest = after;
    }
    out.copy(rest, line);
    Ok(out)
}

impl Expanded {
    /// The file's line for a line of `text`.
    pub fn line(&self, line: usize) -> usize {
        self.lines.iter().take(line.saturating_sub(1)).next_back().copied().unwrap_or(1)
    }

    fn copy(&mut self, text: &str, line: usize) {
        self.lines.extend(line + 1..=line + breaks(text));
        // berthgate's reader would take this for a variable of its own.
        self.text += &text.replace("${", "$${");
    }
}

fn breaks(text: &str) -> usize {
    text.matches('\n').count()
}

enum Token<'a> {
    Word(&'a str),
    Quoted(String),
}

/// The tokens up to `}}`, and what follows. A comment has none.
fn action(mut rest: &str) -> Result<(Vec<Token<'_>>, &str), String> {
    let unclosed = |end: &str| format!("this template action is not closed; add the missing {end}");
    let mut tokens = Vec::new();
    if let Some(comment) = rest.trim_start_matches(SPACE).strip_prefix("/*") {
        rest = comment.split_once("*/").ok_or_else(|| unclosed("`*/`"))?.1;
    }
    loop {
        rest = rest.trim_start_matches(SPACE);
        if let Some(after) = rest.strip_prefix("}}") {
            return Ok((tokens, after));
        } else if let Some(after) = rest.strip_prefix("-}}") {
            return Ok((tokens, after.trim_start_matches(SPACE)));
        } else if let Some(raw) = rest.strip_prefix('`') {
            let (text, after) = raw.split_once('`').ok_or_else(|| unclosed("backtick"))?;
            tokens.push(Token::Quoted(text.to_owned()));
            rest = after;
        } else if rest.starts_with('"') {
            // Go's usual escapes are JSON's.
            let mut strings = serde_json::Deserializer::from_str(rest).into_iter();
            let text = strings.next().and_then(Result::ok);
            tokens.push(Token::Quoted(text.ok_or_else(|| unclosed("quote or `}}`, or use backticks"))?));
            rest = &rest[strings.byte_offset()..];
        } else {
            let first = rest.chars().next().ok_or_else(|| unclosed("`}}`"))?;
            let end = rest.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(rest.len());
            let (word, after) = rest.split_at(end.max(first.len_utf8()));
            tokens.push(Token::Word(word));
            rest = after;
        }
    }
}

/// Whether it is `must_env`, and its arguments.
fn call(mut tokens: &[Token<'_>]) -> Result<(bool, Vec<String>), String> {
    // berthgate fills variables in after parsing, so their values need no escapes.
    while let [before @ .., Token::Word("|"), Token::Word("json_escape")] = tokens {
        tokens = before;
    }
    let other = "this template action cannot be converted; only `env \"NAME\" \"default\"`, `must_env \"NAME\"` and \
                 `| json_escape` can, so write its result in its place";
    let [Token::Word(function @ ("env" | "must_env")), args @ ..] = tokens else { return Err(other.to_owned()) };
    let quoted = |token: &Token<'_>| if let Token::Quoted(text) = token { Some(text.clone()) } else { None };
    let args: Vec<_> = args.iter().map(quoted).collect::<Option<_>>().ok_or(other)?;
    let is_name = |name: &String| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
    let must = *function == "must_env";
    if !args.first().is_some_and(is_name) || (must && args.len() > 1) {
        let then = if must { "alone" } else { "first" };
        return Err(format!("`{function}` takes a variable's name {then}, of letters, digits and `_`"));
    }
    Ok((must, args))
}
