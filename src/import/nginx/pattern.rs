//! What can be told about a regular expression from its text.

use crate::config::Pattern;
use crate::import::yaml::{CLOSE, OPEN};

const ANY_CASE: &str = "(?i)";

/// The paths that match a regex and also start with a prefix.
#[derive(Debug, PartialEq)]
pub enum Overlap {
    /// Its groups have the same numbers as before.
    Regex(String),
    Empty,
    Unknown,
}

pub fn compile(regex: &str) -> Option<regex::bytes::Regex> {
    regex.parse::<Pattern>().ok().map(|pattern| pattern.0)
}

pub fn matches(regex: &str, path: &str) -> bool {
    compile(regex).is_some_and(|regex| regex.is_match(path.as_bytes()))
}

pub fn escape(text: &str) -> String {
    let pieces = text.split_inclusive([OPEN, CLOSE]);
    pieces.map(|it| if it.ends_with(CLOSE) { it.to_owned() } else { regex::escape(it).replace("\\-", "-") }).collect()
}

/// The characters that are syntax, each with its offset and the number of groups around it.
fn syntax(regex: &str) -> Vec<(usize, char, usize)> {
    let mut found = Vec::new();
    let mut depth = 0usize;
    let mut in_class = false;
    let mut chars = regex.char_indices();
    while let Some((at, c)) = chars.next() {
        match c {
            '\\' => _ = chars.next(),
            '[' | ']' => in_class = c == '[',
            _ if in_class => {}
            _ => {
                depth = depth.saturating_sub(usize::from(c == ')'));
                found.push((at, c, depth));
                depth += usize::from(c == '(');
            }
        }
    }
    found
}

/// A variable may bring some.
fn has_branches(regex: &str) -> bool {
    regex.contains(OPEN) || syntax(regex).iter().any(|(_, c, depth)| (*c, *depth) == ('|', 0))
}

/// Splits off the plain text at the start.
fn literal(regex: &str) -> (String, &str) {
    let mut text = String::new();
    let mut rest = regex;
    loop {
        let mut chars = rest.chars();
        let c = match chars.next() {
            Some('\\') => chars.next().filter(char::is_ascii_punctuation),
            c => c.filter(|c| !".^$*+?()[]{}|".contains(*c) && *c != OPEN),
        };
        let Some(c) = c else { return (text, rest) };
        if chars.as_str().starts_with(['?', '*', '{', '+']) {
            return (text, rest);
        }
        text.push(c);
        rest = chars.as_str();
    }
}

/// What every matching path starts with; in lower case and `true` if case is ignored.
pub fn start(regex: &str) -> (String, bool) {
    let body = regex.trim_start_matches(ANY_CASE);
    let text = match body.strip_prefix('^') {
        Some(anchored) if !has_branches(body) => literal(anchored).0,
        _ => String::new(),
    };
    if body.len() < regex.len() { (text.to_ascii_lowercase(), true) } else { (text, false) }
}

/// The prefix, if the regex asks for nothing more.
pub fn as_prefix(regex: &str) -> Option<String> {
    let (text, rest) = literal(regex.strip_prefix('^')?);
    ["", ".*", ".*$", "(.*)", "(.*)$"].contains(&rest).then_some(text)
}

/// Whether it is one of the usual ways to match every path.
pub fn takes_all(regex: &str) -> bool {
    let body = regex.trim_start_matches('^');
    ["", ".*", ".*$", "(.*)", "(.*)$"].contains(&body.strip_prefix('/').unwrap_or(body))
}

pub fn may_overlap(prefix: &str, regex: &str) -> bool {
    fits(prefix, &start(regex))
}

/// Whether their starts show that no path matches both.
pub fn are_apart(one: &str, other: &str) -> bool {
    let lower_start = |regex| start(regex).0.to_ascii_lowercase();
    !fits(&lower_start(one), &(lower_start(other), false))
}

/// Whether a path can have both this prefix and this [`start`].
pub fn fits(prefix: &str, (start, any_case): &(String, bool)) -> bool {
    prefix.bytes().zip(start.bytes()).all(|(a, b)| a == b || (*any_case && a.eq_ignore_ascii_case(&b)))
}

pub fn within(prefix: &str, regex: &str) -> Overlap {
    let body = regex.trim_start_matches(ANY_CASE);
    let flags = &regex[..regex.len() - body.len()];
    if prefix == "/" || (flags.is_empty() && start(regex).0.starts_with(prefix)) {
        return Overlap::Regex(regex.to_owned());
    }
    if prefix.contains(OPEN) {
        return Overlap::Unknown;
    }
    if !may_overlap(prefix, regex) {
        return Overlap::Empty;
    }
    let group = |body: &str| match (flags, has_branches(body)) {
        ("", false) => body.to_owned(),
        ("", true) => format!("(?:{body})"),
        _ => format!("(?i:{body})"),
    };
    let (escaped, (text, rest)) = (escape(prefix), literal(body.trim_start_matches('^')));
    if syntax(body).iter().any(|(_, c, _)| *c == '^') {
        if has_branches(body) {
            return Overlap::Unknown;
        }
        if let Some(inside) = prefix.strip_prefix(&text)
            && matches!(rest, "(.*)" | "(.*)$")
        {
            return Overlap::Regex(format!("^{}({}.*)", escape(&text), escape(inside)));
        }
        let tail = text.strip_prefix(prefix);
        let regex = |tail| Overlap::Regex(format!("^{escaped}{}", group(&(escape(tail) + rest))));
        return tail.map_or(Overlap::Unknown, regex);
    }
    Overlap::Regex(match escaped.strip_suffix('/') {
        _ if text == prefix && rest.starts_with("(.*)") => format!("^{}", group(body)),
        _ if body.starts_with(".*") => format!("^{escaped}{}", group(body)),
        // The match may begin at the path's start, at the prefix's last slash, or behind it.
        Some(bare) if text.starts_with(prefix) => format!("^(?:{bare}(?:/.*?)??)??{}", group(body)),
        None if text.starts_with(prefix) => format!("^(?:{escaped}.*?)??{}", group(body)),
        _ if body.starts_with("(.") || (text.len() > 1 && prefix.contains(&text)) => return Overlap::Unknown,
        Some(bare) if text.starts_with('/') => format!("^{bare}(?:/.*?)??{}", group(body)),
        _ => format!("^{escaped}.*?{}", group(body)),
    })
}

/// A regex that berthgate accepts, and that matches at least what a PCRE-only one does.
pub fn widen(regex: &str) -> String {
    let mut plain = String::new();
    let mut done = 0;
    let marks = syntax(regex);
    let mut marks = marks.iter();
    while let Some((at, _, depth)) = marks.next() {
        if ["(?!", "(?=", "(?<!", "(?<="].iter().any(|look| regex[*at..].starts_with(look)) {
            plain += &regex[done..*at];
            done = marks.find(|(_, c, level)| *c == ')' && level == depth).map_or(regex.len(), |(end, ..)| end + 1);
        }
    }
    plain += &regex[done..];
    if compile(&plain).is_some() { plain } else { format!("{ANY_CASE}^{}", escape(&start(regex).0)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_regex_is_narrowed_to_a_prefix() {
        let paths = ["/a/x.php", "/b/x.php", "/a/x", "/a/b/x", "/a.php", "/A/x", "/a/X", "/a/a/x", "/b/a/x"];
        for regex in [r"\.php$", "/x", "^/a/x", "(?i)^/a/x", "/a/(.*)", "/a/x", "x$|php$", "^/(.*)$"] {
            let Overlap::Regex(narrow) = within("/a/", regex) else { panic!("{regex}") };
            for path in paths {
                assert_eq!(matches(&narrow, path), path.starts_with("/a/") && matches(regex, path), "{narrow} {path}");
            }
        }
        assert_eq!([within("/a/", "^/b/"), within("/a/", "^/(a|b)/")], [Overlap::Empty, Overlap::Unknown]);
    }

    #[test]
    fn pcre_is_widened() {
        assert_eq!([widen(r"/\.(?!well(-)known).*"), widen(r"^/a/(.)\1")], [r"/\..*", "(?i)^/a/"]);
    }
}
