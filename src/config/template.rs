//! Values with placeholders, such as `https://{host}{path}`.

use std::str::FromStr;
use std::sync::LazyLock;

use super::fault::suggest;
use super::values::from_text;

/// One line of text with placeholders.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Template(pub Vec<Piece>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Piece {
    Text(String),
    Scheme,
    Host,
    Path,
    Query,
    /// `?{query}`, or `{query}` straight after `{path}`: nothing at all if there is no query.
    MarkedQuery,
    ClientIp,
    RequestId,
    /// `{1}` to `{9}`: a group of the route's `path_regex`.
    Group(usize),
}

from_text!(Template ["string", "number", "boolean"]);

const NAMES: [(&str, Piece); 6] = [
    ("scheme", Piece::Scheme),
    ("host", Piece::Host),
    ("path", Piece::Path),
    ("query", Piece::Query),
    ("client_ip", Piece::ClientIp),
    ("request_id", Piece::RequestId),
];

/// Other braces, such as JSON's, are text. `{{name}}` is the text `{name}`.
static PLACEHOLDER: LazyLock<regex::Regex> =
    LazyLock::new(|| regex::Regex::new(r"\{(\{[A-Za-z_1-9]+\})\}|\{([A-Za-z_]+|[1-9])\}").expect("a valid pattern"));

impl Template {
    pub fn highest_group(&self) -> usize {
        self.0.iter().map(|piece| if let Piece::Group(group) = piece { *group } else { 0 }).max().unwrap_or(0)
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|piece| if let Piece::Text(text) = piece { Some(text.as_str()) } else { None })
    }

    /// Parses text that may hold line breaks, as a body does.
    pub(super) fn multiline(text: &str) -> Result<Self, String> {
        let mut pieces = Vec::new();
        let mut done = 0;
        for found in PLACEHOLDER.captures_iter(text) {
            let mut before = &text[done..found.get_match().start()];
            done = found.get_match().end();
            let piece = match found.get(2).map(|name| placeholder(name.as_str())).transpose()? {
                None => Piece::Text(found[1].to_owned()),
                Some(Piece::Query) if before.ends_with('?') => {
                    before = &before[..before.len() - 1];
                    Piece::MarkedQuery
                }
                Some(Piece::Query) if before.is_empty() && pieces.last() == Some(&Piece::Path) => Piece::MarkedQuery,
                Some(piece) => piece,
            };
            pieces.extend((!before.is_empty()).then(|| Piece::Text(before.to_owned())));
            pieces.push(piece);
        }
        pieces.extend((done < text.len()).then(|| Piece::Text(text[done..].to_owned())));
        Ok(Self(pieces))
    }
}

fn placeholder(name: &str) -> Result<Piece, String> {
    let known = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, piece)| piece.clone());
    known.or_else(|| name.parse().ok().map(Piece::Group)).ok_or_else(|| {
        let fix = suggest(name, NAMES.map(|(name, _)| name));
        format!("unknown placeholder {{{name}}} (write {{{{{name}}}}} to keep it as text); {fix}")
    })
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(|c: char| c.is_control() && c != '\t') {
            return Err("the value holds a line break or another control character; remove it".to_owned());
        }
        Self::multiline(text)
    }
}
