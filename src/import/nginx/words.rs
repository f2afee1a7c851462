//! Arguments: their variables, sizes and times.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::syntax::Directive;
use crate::import::yaml::{CLOSE, OPEN};

/// `set` can double a value on each line.
const MAX_VALUE: usize = 64 << 10;

static VARIABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$(?:([1-9]|[A-Za-z_]\w*)|\{(\w+)(:-[^}]*)?\})").expect("a valid pattern"));
static BRACED: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\{(?:[A-Za-z_]+|[1-9])\}").expect("a valid pattern"));
static TIME: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"([0-9]+)(ms|[smhdw]|)").expect("a valid pattern"));

fn name<'a>(found: &Captures<'a>) -> &'a str {
    found.get(1).or(found.get(2)).map_or("", |name| name.as_str())
}

/// Marks what `envsubst` would fill in: variables in capitals that the file does not define.
pub fn mark_environment(root: &mut Directive) {
    fn mark(directive: &mut Directive, own: &HashSet<String>) {
        for arg in &mut directive.args {
            let marked = VARIABLE.replace_all(arg, |found: &Captures<'_>| {
                let name = name(found);
                let default = found.get(3).map_or("", |default| default.as_str());
                let capitals = name.contains(char::is_uppercase) && !name.contains(char::is_lowercase);
                if (capitals && !own.contains(name)) || !default.is_empty() {
                    format!("{OPEN}{name}{default}{CLOSE}")
                } else {
                    found[0].to_owned()
                }
            });
            *arg = marked.into_owned();
        }
        directive.block.iter_mut().flatten().for_each(|child| mark(child, own));
    }
    let defined = |directive: &Directive| match directive.name.as_str() {
        "set" | "auth_request_set" => directive.arg(0).strip_prefix('$').map(str::to_owned),
        "map" | "geo" | "split_clients" => directive.args.last()?.strip_prefix('$').map(str::to_owned),
        _ => None,
    };
    let own = root.descendants().into_iter().filter_map(defined).collect();
    mark(root, &own);
}

/// The variables that have a value, each as a berthgate template.
#[derive(Clone)]
pub struct Variables(HashMap<String, String>);

impl Variables {
    pub fn new(server_name: &str) -> Self {
        let known = [
            ("scheme", "{scheme}"),
            ("host", "{host}"),
            ("http_host", "{host}"),
            ("uri", "{path}"),
            ("document_uri", "{path}"),
            ("request_uri", "{path}{query}"),
            ("args", "{query}"),
            ("query_string", "{query}"),
            ("remote_addr", "{client_ip}"),
            ("proxy_protocol_addr", "{client_ip}"),
            ("request_id", "{request_id}"),
            ("server_name", server_name),
        ];
        Self(known.map(|(name, value)| (name.to_owned(), value.to_owned())).into())
    }

    /// `None` makes the variable unknown.
    pub fn set(&mut self, name: &str, value: Option<String>) {
        let name = name.trim_start_matches('$').to_ascii_lowercase();
        match value {
            Some(value) => self.0.insert(name, value),
            None => self.0.remove(&name),
        };
    }

    /// A word as a template, or why it cannot be one.
    pub fn fill(&self, word: &str) -> Result<String, String> {
        let word = word.replace("$is_args$args", "?${args}").replace("$is_args$query_string", "?${args}");
        let literal = |text: &str| BRACED.replace_all(text, "{$0}").into_owned();
        let mut filled = String::new();
        let mut done = 0;
        for found in VARIABLE.captures_iter(&word) {
            let value = self.0.get(&name(&found).to_ascii_lowercase());
            filled += &literal(&word[done..found.get_match().start()]);
            filled += value.ok_or_else(|| format!("berthgate has no value for {}", &found[0]))?;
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
    let lower = word.to_ascii_lowercase();
    let units = [("k", "KiB"), ("m", "MiB"), ("g", "GiB"), ("", "")];
    let (number, unit) =
        units.iter().find_map(|(suffix, unit)| Some((word.get(..lower.strip_suffix(suffix)?.len())?, unit)))?;
    (number.parse::<u32>().is_ok() || number.starts_with(OPEN)).then(|| format!("{number}{unit}"))
}

/// `90`, `1m30s` and the like as `90s`.
pub fn time(word: &str) -> Option<String> {
    if word.contains(OPEN) {
        return Some(word.to_owned());
    }
    let mut millis = 0u64;
    for part in TIME.captures_iter(word) {
        let units = [("ms", 1), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000), ("w", 604_800_000)];
        let unit = units.iter().find(|(unit, _)| *unit == &part[2]).map_or(1000, |(_, millis)| *millis);
        millis = millis.checked_add(part[1].parse::<u64>().ok()?.checked_mul(unit)?)?;
    }
    let written = if millis.is_multiple_of(1000) { format!("{}s", millis / 1000) } else { format!("{millis}ms") };
    (millis > 0 && TIME.replace_all(word, "").trim().is_empty()).then_some(written)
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
