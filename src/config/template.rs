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
    /// `&{query}`, likewise.
    JoinedQuery,
    ClientIp,
    RequestId,
    User,
    /// `{1}` to `{9}`: a group of the route's `path_regex`.
    Group(usize),
    Input(Input),
}

/// A value that is read from the request's head or its connection, and only for a route that names it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Input {
    Header(String),
    Cookie(String),
    Parameter(String),
    /// The path and the query, exactly as they were sent.
    RequestUri,
    ForwardedFor,
    PeerIp,
    Port,
    ListenerScheme,
    RandomId,
}

from_text!(Template ["string", "number", "boolean"]);

const NAMES: [(&str, Piece); 13] = [
    ("scheme", Piece::Scheme),
    ("host", Piece::Host),
    ("path", Piece::Path),
    ("query", Piece::Query),
    ("client_ip", Piece::ClientIp),
    ("request_id", Piece::RequestId),
    ("user", Piece::User),
    ("request_uri", Piece::Input(Input::RequestUri)),
    ("forwarded_for", Piece::Input(Input::ForwardedFor)),
    ("peer_ip", Piece::Input(Input::PeerIp)),
    ("port", Piece::Input(Input::Port)),
    ("listener_scheme", Piece::Input(Input::ListenerScheme)),
    ("random_id", Piece::Input(Input::RandomId)),
];

/// These take a name after a dot.
const FAMILIES: [&str; 3] = ["header", "cookie", "query"];

/// Other braces, such as JSON's, are text. `{{name}}` is the text `{name}`.
static PLACEHOLDER: LazyLock<regex::Regex> = LazyLock::new(|| {
    let dotted = r"[A-Za-z_]+\.[A-Za-z0-9_.\[\]-]*";
    let pattern = format!(r"\{{\{{([A-Za-z_1-9]+|{dotted})\}}\}}|\{{([A-Za-z_]+|[1-9]|{dotted})\}}");
    regex::Regex::new(&pattern).expect("a valid pattern")
});

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Line,
    /// It may hold a script, in which `{a.b}` and `{{header.b}}` are text.
    Body,
}

/// Reads the body of a response, which may have several lines.
pub(super) fn optional_body<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Template>, D::Error> {
    let text: String = serde::Deserialize::deserialize(from)?;
    Template::multiline(&text).map(Some).map_err(serde::de::Error::custom)
}

impl Template {
    pub fn highest_group(&self) -> usize {
        self.0.iter().map(|piece| if let Piece::Group(group) = piece { *group } else { 0 }).max().unwrap_or(0)
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|piece| if let Piece::Text(text) = piece { Some(text.as_str()) } else { None })
    }

    pub fn inputs(&self) -> impl Iterator<Item = &Input> {
        self.0.iter().filter_map(|piece| if let Piece::Input(input) = piece { Some(input) } else { None })
    }

    /// Parses text that may hold line breaks, as a body does.
    pub(super) fn multiline(text: &str) -> Result<Self, String> {
        Self::parse(text, Form::Body)
    }

    fn parse(text: &str, form: Form) -> Result<Self, String> {
        let mut pieces = Vec::new();
        let mut done = 0;
        for found in PLACEHOLDER.captures_iter(text) {
            let (_, [name]) = found.extract();
            let is_escaped = found.get(1).is_some();
            if form == Form::Body && name.split_once('.').is_some_and(|(first, _)| is_escaped || !is_a_family(first)) {
                continue;
            }
            let mut before = &text[done..found.get_match().start()];
            done = found.get_match().end();
            let piece = match if is_escaped { Piece::Text(format!("{{{name}}}")) } else { placeholder(name)? } {
                Piece::Query if before.ends_with('?') => {
                    before = &before[..before.len() - 1];
                    Piece::MarkedQuery
                }
                Piece::Query if before.ends_with('&') => {
                    before = &before[..before.len() - 1];
                    Piece::JoinedQuery
                }
                Piece::Query if before.is_empty() && pieces.last() == Some(&Piece::Path) => Piece::MarkedQuery,
                piece => piece,
            };
            pieces.extend((!before.is_empty()).then(|| Piece::Text(before.to_owned())));
            pieces.push(piece);
        }
        pieces.extend((done < text.len()).then(|| Piece::Text(text[done..].to_owned())));
        Ok(Self(pieces))
    }
}

/// `headers` counts, so that it is refused rather than sent as text.
fn is_a_family(word: &str) -> bool {
    FAMILIES.contains(&word.to_ascii_lowercase().trim_end_matches('s'))
}

fn placeholder(name: &str) -> Result<Piece, String> {
    if let Some((_, piece)) = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
        return Ok(piece.clone());
    }
    if let Ok(group) = name.parse() {
        return Ok(Piece::Group(group));
    }
    let (family, member) = name.split_once('.').unwrap_or((name, ""));
    let fix = match family.to_ascii_lowercase().as_str() {
        "header" | "cookie" | "query" if member.is_empty() => format!("write {{{family}.NAME}}"),
        "header" => return Ok(Piece::Input(Input::Header(member.to_ascii_lowercase()))),
        "cookie" => return Ok(Piece::Input(Input::Cookie(member.to_owned()))),
        "query" => return Ok(Piece::Input(Input::Parameter(member.to_owned()))),
        _ if name.contains('.') => {
            return Err(format!(
                "unknown placeholder {{{name}}}; use {{header.NAME}}, {{cookie.NAME}} or {{query.NAME}}"
            ));
        }
        _ => suggest(name, NAMES.map(|(name, _)| name)),
    };
    Err(format!("unknown placeholder {{{name}}} (write {{{{{name}}}}} to keep it as text); {fix}"))
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(|c: char| c.is_control() && c != '\t') {
            return Err("the value holds a line break or another control character; remove it".to_owned());
        }
        Self::parse(text, Form::Line)
    }
}
