//! Arguments: their variables, sizes and times.

use std::collections::HashMap;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::marks;
use crate::config::{nginx_bytes, nginx_millis};

/// `set` can double a value on each line.
const MAX_VALUE: usize = 64 << 10;

pub static VARIABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$(?:([1-9]|[A-Za-z_]\w*)|\{(\w+)(:-[^}]*)?\})").expect("a valid pattern"));
static BRACED: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{(?:[A-Za-z_]+(?:\.[\w.-]+)?|[1-9])\}").expect("a valid pattern"));

/// The name in a match of [`VARIABLE`].
pub fn name<'a>(found: &Captures<'a>) -> &'a str {
    found.get(1).or(found.get(2)).map_or("", |name| name.as_str())
}

/// nginx's variables that have a value, each as a berthgate template.
#[derive(Clone)]
pub struct Variables(HashMap<String, Option<String>>);

impl Variables {
    pub fn new(server_name: &str) -> Self {
        let known = [
            ("scheme", "{listener_scheme}"),
            ("host", "{host}"),
            ("server_port", "{port}"),
            ("uri", "{path}"),
            ("document_uri", "{path}"),
            ("request_uri", "{request_uri}"),
            ("args", "{query}"),
            ("query_string", "{query}"),
            ("remote_addr", "{client_ip}"),
            ("proxy_add_x_forwarded_for", "{forwarded_for}"),
            ("content_type", "{header.content-type}"),
            ("request_id", "{random_id}"),
            ("server_name", server_name),
        ];
        Self(known.map(|(name, value)| (name.to_owned(), Some(value.to_owned()))).into())
    }

    pub fn get(&self, name: &str) -> Option<String> {
        let name = name.to_ascii_lowercase();
        if let Some(value) = self.0.get(&name) {
            return value.clone();
        }
        let query = self.0["args"].as_deref();
        match name.split_once('_')? {
            ("http", header) => Some(format!("{{header.{}}}", header.replace('_', "-"))),
            ("cookie", cookie) => Some(format!("{{cookie.{cookie}}}")),
            ("arg", parameter) if query == Some("{query}") => Some(format!("{{query.{parameter}}}")),
            ("arg", _) if query == Some("") => Some(String::new()),
            _ => None,
        }
    }

    /// Whether the file has given it a value, in place of what the request says.
    pub fn is_set(&self, name: &str) -> bool {
        self.0.contains_key(&name.to_ascii_lowercase())
    }

    /// `None` makes the variable unknown.
    pub fn set(&mut self, name: &str, value: Option<String>) {
        self.0.insert(name.trim_start_matches('$').to_ascii_lowercase(), value);
    }

    /// A word as a template, or why it cannot be one.
    pub fn fill(&self, word: &str) -> Result<String, String> {
        let marked_query = if self.get("args").as_deref() == Some("") { "" } else { "?${args}" };
        let word = word.replace("$is_args$args", marked_query).replace("$is_args$query_string", marked_query);
        let literal = |text: &str| BRACED.replace_all(text, "{$0}").into_owned();
        let mut filled = String::new();
        let mut done = 0;
        for found in VARIABLE.captures_iter(&word) {
            let value = self.get(name(&found));
            filled += &literal(&word[done..found.get_match().start()]);
            filled += &value.ok_or_else(|| format!("berthgate has no value for {}", &found[0]))?;
            done = found.get_match().end();
            if word[done..].starts_with('}') && word[..found.get_match().start()].ends_with('{') {
                return Err(format!("{} between braces would be taken for text", &found[0]));
            }
            if filled.len() > MAX_VALUE {
                return Err("the value is longer than 64 KiB".to_owned());
            }
        }
        Ok(filled + &literal(&word[done..]))
    }
}

/// `10m` as `10MiB`.
pub fn size(word: &str) -> Option<String> {
    match marks::around_last(word) {
        Some(("", variable, "")) => return Some(marks::modified(variable, "nginx_size")),
        Some(("", variable, unit @ ("k" | "K" | "m" | "M" | "g" | "G"))) => {
            return Some(marks::modified(variable, &format!("nginx_size:{unit}")));
        }
        _ => {}
    }
    let bytes = nginx_bytes(word)?;
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
    let (size, unit) = units.into_iter().find(|(size, _)| bytes.is_multiple_of(*size)).unwrap_or((1, ""));
    Some(format!("{}{unit}", bytes / size))
}

/// `90`, `1m30s` and the like as `90s`.
pub fn time(word: &str) -> Option<String> {
    match marks::around_last(word) {
        Some(("", variable, "")) => return Some(marks::modified(variable, "nginx_time")),
        Some(("", _, "ms" | "s" | "m" | "h" | "d")) => return Some(word.to_owned()),
        _ => {}
    }
    let millis = nginx_millis(word)?;
    Some(if millis.is_multiple_of(1000) { format!("{}s", millis / 1000) } else { format!("{millis}ms") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_become_placeholders_and_braces_stay_text() {
        let variables = Variables::new("a.example");
        assert_eq!(variables.fill("{host}${host}$uri$is_args$args").unwrap(), "{{host}}{host}{path}?{query}");
        assert!(variables.fill("$msec").unwrap_err().contains("$msec"));
    }

    #[test]
    fn units_are_converted() {
        assert_eq!([size("10M"), size("512"), size("ten")], [Some("10MiB".into()), Some("512".into()), None]);
        assert_eq!([time("1m30s"), time("250ms"), time("5x")], [Some("90s".into()), Some("250ms".into()), None]);
    }
}
