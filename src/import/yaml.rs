//! Writes YAML for people to edit, and checks that berthgate would load it.

use crate::config::{self, Fault, Overrides};

/// Text holds an environment variable between these two, as `NAME`, `NAME|modifier` or either with `:-default`.
/// No input can, since decoding refuses control characters.
pub const OPEN: char = '\u{1}';
pub const CLOSE: char = '\u{2}';

/// A list or map that would pass this column gets a line for each item.
const WIDTH: usize = 100;

pub type Fields = Vec<(String, Yaml)>;

#[derive(Debug, Clone, PartialEq)]
pub enum Yaml {
    Text(String),
    /// A number or a boolean.
    Bare(String),
    List(Vec<Yaml>),
    Map(Fields),
    /// A list item under a comment.
    Remarked(String, Box<Yaml>),
}

pub fn text(value: impl Into<String>) -> Yaml {
    Yaml::Text(value.into())
}

pub fn bare(value: impl ToString) -> Yaml {
    Yaml::Bare(value.to_string())
}

pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> Yaml {
    Yaml::List(items.into_iter().map(|item| text(item.to_string())).collect())
}

pub fn field(key: &str, value: Yaml) -> (String, Yaml) {
    (key.to_owned(), value)
}

/// A field that holds a map, unless that would be empty.
pub fn section(key: &str, fields: Fields) -> Option<(String, Yaml)> {
    (!fields.is_empty()).then(|| field(key, Yaml::Map(fields)))
}

/// Text with its variables spelt `${NAME}`.
pub fn spelt(text: &str) -> String {
    text.replace(OPEN, "${").replace(CLOSE, "}")
}

/// Text with each variable that has a default, and no modifier, replaced by that default.
pub fn with_defaults(text: &str) -> String {
    let part = |(at, part): (usize, &str)| match part.split_once(":-") {
        _ if at % 2 == 0 => part.to_owned(),
        Some((name, default)) if !name.contains('|') => default.to_owned(),
        _ => format!("{OPEN}{part}{CLOSE}"),
    };
    text.split([OPEN, CLOSE]).enumerate().map(part).collect()
}

/// Text with each variable as the imported file had it.
pub fn without_modifiers(text: &str) -> String {
    let piece = |piece: &str| match piece.split_once('|') {
        Some((name, rest)) if piece.ends_with(CLOSE) && !name.contains(":-") => {
            format!("{name}{}", &rest[rest.find(":-").unwrap_or(rest.len() - 1)..])
        }
        _ => piece.to_owned(),
    };
    text.split_inclusive([OPEN, CLOSE]).map(piece).collect()
}

/// The text around the variables.
pub fn without_variables(text: &str) -> String {
    text.split([OPEN, CLOSE]).step_by(2).collect()
}

/// The `admin` section, if a listener has taken its usual port.
pub fn admin_beside<'a>(listeners: impl Iterator<Item = &'a str>) -> Option<(String, Yaml)> {
    let taken: Vec<_> = listeners.map(with_defaults).collect();
    let port = (9090..u16::MAX).find(|port| !taken.iter().any(|address| address.ends_with(&format!(":{port}"))))?;
    (port != 9090).then(|| field("admin", Yaml::Map(vec![field("address", text(format!("0.0.0.0:{port}")))])))
}

pub fn document(sections: &Fields) -> String {
    let section = |section| {
        let mut out = String::new();
        write_field(section, 0, &mut out);
        out
    };
    sections.iter().map(section).collect::<Vec<_>>().join("\n")
}

/// Loads the document with its default, or a likely value, in place of each environment variable.
pub fn check(sections: &Fields) -> Result<(), Fault> {
    let sampled = sections.iter().map(|(key, value)| field(key, sample(key, value))).collect();
    config::load(document(&sampled).as_bytes(), &Overrides::default(), &|_| None).map(drop)
}

fn sample(key: &str, value: &Yaml) -> Yaml {
    match value {
        Yaml::Text(value) => {
            let value = with_defaults(value);
            if !value.contains(OPEN) {
                return text(value);
            }
            let filled = |with: &str| value.split([OPEN, CLOSE]).step_by(2).collect::<Vec<_>>().join(with);
            // Unequal values must stay unequal, or two hosts would look like one claim.
            let number = value.bytes().fold(0u32, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
            text(match key {
                "address" => format!("[::{:x}:{:x}]:80", number >> 16, number & 0xFFFF),
                "allow" | "deny" | "trusted_proxies" | "proxy_protocol_peers" | "resolvers" => "192.0.2.1".to_owned(),
                "url" => "http://example".to_owned(),
                "servers" => "example:80".to_owned(),
                "max_body" | "preview_port" | "weight" | "base" => "1".to_owned(),
                "connect" | "response" | "idle" => "1s".to_owned(),
                "duration" => "1h".to_owned(),
                "schedule" => "0 0 * * ? *".to_owned(),
                "required" | "preview_cookie" | "execute_command" => "true".to_owned(),
                "launch_type" => "fargate".to_owned(),
                "signer" => "arn:aws:elasticloadbalancing:us-east-1:1:loadbalancer/app/a/1".to_owned(),
                "task_definitions" | "default_task_definitions" | "zone_id" => filled("v"),
                "host" | "host_header" | "server_name" | "domain" | "header" => format!("v{number}"),
                _ => {
                    let rooted = if value.starts_with(OPEN) { "/" } else { "" };
                    format!("{rooted}{}", filled(&format!("v{number}")))
                }
            })
        }
        Yaml::List(items) => Yaml::List(items.iter().map(|item| sample(key, item)).collect()),
        Yaml::Map(fields) => Yaml::Map(fields.iter().map(|(key, value)| field(key, sample(key, value))).collect()),
        Yaml::Remarked(_, item) => sample(key, item),
        Yaml::Bare(_) => value.clone(),
    }
}

fn write_field((key, value): &(String, Yaml), indent: usize, out: &mut String) {
    let head = format!("{:indent$}{}:", "", scalar(key));
    let line = flow(value);
    let fits = head.len() + line.len() < WIDTH && (indent > 2 || line.len() == 2);
    match value {
        Yaml::Map(fields) if !fits => {
            *out += &format!("{head}\n");
            fields.iter().for_each(|field| write_field(field, indent + 2, out));
        }
        Yaml::List(items) if !fits => {
            *out += &format!("{head}\n");
            items.iter().for_each(|item| write_item(item, indent + 2, out));
        }
        _ => *out += &format!("{head} {line}\n"),
    }
}

fn write_item(item: &Yaml, indent: usize, out: &mut String) {
    match item {
        Yaml::Remarked(remark, item) => {
            let remark: String = spelt(remark).chars().map(|c| if is_printable(c) { c } else { ' ' }).collect();
            *out += &format!("{:indent$}# {remark}\n", "");
            write_item(item, indent, out);
        }
        Yaml::Map(fields) if !fields.is_empty() => {
            let start = out.len() + indent;
            fields.iter().for_each(|field| write_field(field, indent + 2, out));
            out.replace_range(start..=start, "-");
        }
        _ => *out += &format!("{:indent$}- {}\n", "", flow(item)),
    }
}

fn flow(value: &Yaml) -> String {
    match value {
        Yaml::Text(text) => scalar(text),
        Yaml::Bare(text) => text.clone(),
        Yaml::List(items) => format!("[{}]", items.iter().map(flow).collect::<Vec<_>>().join(", ")),
        Yaml::Map(fields) => {
            let fields: Vec<_> = fields.iter().map(|(key, it)| format!("{}: {}", scalar(key), flow(it))).collect();
            format!("{{{}}}", fields.join(", "))
        }
        Yaml::Remarked(_, item) => flow(item),
    }
}

fn is_printable(c: char) -> bool {
    !c.is_control() && !matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

fn scalar(text: &str) -> String {
    let text = spelt(&text.replace("${", "$${"));
    let keyword = ["true", "false", "null", "yes", "no", "on", "off", "y", "n"].contains(&&*text.to_lowercase());
    let is_word = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    let is_measure = text.starts_with(|c: char| c.is_ascii_digit())
        && ["s", "ms", "KiB", "MiB", "GiB"].contains(&text.trim_start_matches(|c: char| c.is_ascii_digit()));
    if (is_word && !keyword) || is_measure {
        return text;
    }
    if text.contains(['\\', '"']) && text.chars().all(is_printable) {
        return format!("'{}'", text.replace('\'', "''"));
    }
    let escape = |c| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".to_owned(),
        _ if is_printable(c) => c.to_string(),
        _ => format!("\\u{:04x}", u32::from(c)),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let cases = [
            ("/api/", "/api/"),
            ("no", "\"no\""),
            ("10", "\"10\""),
            ("a: b # c", "\"a: b # c\""),
            (r"it's \d", r"'it''s \d'"),
            ("\"a\"\n", r#""\"a\"\n""#),
            ("${A}\u{1}B\u{2}", "\"$${A}${B}\""),
        ];
        for (text, written) in cases {
            assert_eq!(scalar(text), written);
        }
    }
}
