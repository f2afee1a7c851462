//! `${VAR|modifier}`: a part of a variable's value, or the value in berthgate's units.
//!
//! No message here quotes the value, which may be a secret.

use std::sync::LazyLock;

use regex::Regex;

use super::fault::suggest;

const NAMES: [&str; 5] = ["origin", "path", "no_path", "nginx_size", "nginx_time"];

/// More than any `Content-Length` can announce.
const UNLIMITED: u64 = 1 << 60;

static TIME: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"([0-9]+)(ms|[smhdwMy]|)").expect("a valid pattern"));

/// `modifier` is what follows the `|`. An error continues a sentence that begins with the variable's name.
pub fn apply(modifier: &str, value: &str) -> Result<String, String> {
    let (origin, path) = split_url(value);
    // The unit is one that stood behind the variable in nginx's file.
    let (name, unit) = modifier.split_once(':').unwrap_or((modifier, ""));
    match (name, unit) {
        ("origin", "") => Ok(origin.to_owned()),
        ("path", "") => Ok(path.to_owned()),
        ("no_path", "") if path.is_empty() => Ok(value.to_owned()),
        ("no_path", "") => Err("holds a path, which cannot be used here; remove it, a final slash too".to_owned()),
        ("nginx_time", "") => match nginx_millis(value) {
            Some(millis) => Ok(format!("{millis}ms")),
            None => Err("is not a time above zero; write it like 120, 90s or 2m".to_owned()),
        },
        ("nginx_size", _) => match nginx_bytes(&format!("{value}{unit}")) {
            Some(0) => Ok(UNLIMITED.to_string()),
            Some(bytes) => Ok(bytes.to_string()),
            // Imports have always accepted berthgate's own units here.
            None if unit.is_empty() && value.ends_with('B') => Ok(value.to_owned()),
            None => Err("is not a size; write it like 512k or 10m".to_owned()),
        },
        _ => Err(format!("has an unknown modifier; {}", suggest(modifier, NAMES))),
    }
}

/// Cuts a URL, or the end of one, where its path starts.
fn split_url(url: &str) -> (&str, &str) {
    let host_start = url.find("://").map_or(0, |at| at + "://".len());
    let path_start = url[host_start..].find('/').map_or(url.len(), |at| host_start + at);
    url.split_at(path_start)
}

/// A size as nginx writes it: `512`, `64k`, `10M`.
pub fn nginx_bytes(word: &str) -> Option<u64> {
    let number = word.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit: u64 = match &word[number.len()..] {
        "" => 1,
        "k" | "K" => 1 << 10,
        "m" | "M" => 1 << 20,
        "g" | "G" => 1 << 30,
        _ => return None,
    };
    number.parse::<u64>().ok()?.checked_mul(unit)
}

/// A time above zero as nginx writes it: `90`, `250ms`, `1m30s`.
pub fn nginx_millis(word: &str) -> Option<u64> {
    const DAY: u64 = 86_400_000;
    let mut millis = 0u64;
    for part in TIME.captures_iter(word) {
        let unit = match &part[2] {
            "ms" => 1,
            "m" => 60_000,
            "h" => 3_600_000,
            "d" => DAY,
            "w" => 7 * DAY,
            "M" => 30 * DAY,
            "y" => 365 * DAY,
            _ => 1000,
        };
        millis = millis.checked_add(part[1].parse::<u64>().ok()?.checked_mul(unit)?)?;
    }
    let is_all_read = TIME.replace_all(word, "").trim().is_empty();
    (millis > 0 && is_all_read).then_some(millis)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_cut_where_its_path_starts() {
        for (url, origin, path) in
            [("http://a:1", "http://a:1", ""), ("https://a/v1/", "https://a", "/v1/"), ("a:1/", "a:1", "/")]
        {
            assert_eq!([apply("origin", url), apply("path", url)], [Ok(origin.into()), Ok(path.into())]);
            assert_eq!(apply("no_path", url).is_ok(), path.is_empty());
        }
    }

    #[test]
    fn units_are_read_as_nginx_reads_them() {
        let cases = [
            ("nginx_time", "120", "120000ms"),
            ("nginx_time", "1m 30s", "90000ms"),
            ("nginx_size", "10m", "10485760"),
            ("nginx_size:k", "2", "2048"),
            ("nginx_size:m", "0", "1152921504606846976"),
            ("nginx_size", "10MiB", "10MiB"),
        ];
        for (modifier, value, read) in cases {
            assert_eq!(apply(modifier, value).as_deref(), Ok(read));
        }
    }

    #[test]
    fn a_fault_does_not_quote_the_value() {
        for modifier in ["nginx_time", "nginx_size", "no_path", "pth"] {
            assert!(!apply(modifier, "hunter2/").unwrap_err().contains("hunter2"));
        }
    }
}
