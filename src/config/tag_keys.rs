//! Which tags are berthgate's, and which were probably meant to be.

use strsim::damerau_levenshtein;

use super::load::is_one_of;
use super::{ROUTE_OPTIONS, UPSTREAM_OPTIONS};

const PREFIX: &str = "berthgate.";
pub(super) const ROUTE_KEYS: &[&str] =
    &["name", "host", "path", "path_exact", "path_regex", "when", "redirect", "respond"];
pub(super) const OWN_KEYS: &[&str] = &["weight", "container"];

/// What other tools put between a tag's prefix and its name.
const SEPARATORS: [char; 6] = ['.', ':', '/', '_', '-', ' '];

/// The dotted option that a tag's key stands for, if the tag is berthgate's.
pub fn option(key: &str) -> Option<&str> {
    let key = key.trim();
    match key.split_at_checked(PREFIX.len()) {
        Some((prefix, option)) if prefix.eq_ignore_ascii_case(PREFIX) => Some(option),
        _ if key.eq_ignore_ascii_case("host-header") => Some("host"),
        _ if key.eq_ignore_ascii_case("port") => Some("port"),
        _ => None,
    }
}

/// The key that was probably meant, if this one is not berthgate's but very like it.
pub fn near_miss(key: &str) -> Option<String> {
    if option(key).is_some() {
        return None;
    }
    let key = key.trim().to_lowercase();
    let joined = key.replace(SEPARATORS, "");
    if joined.starts_with('h') && damerau_levenshtein(&joined, "hostheader") <= 1 {
        return Some("host-header".to_owned());
    }
    key.match_indices(SEPARATORS).find_map(|(at, separator)| {
        let rest = &key[at + 1..];
        // `berthgate-version` and `berthgate:team` may well be someone's own.
        let is_meant = is_like_the_name(&key[..at]) && (separator == "." || starts_with_a_key(rest));
        is_meant.then(|| format!("{PREFIX}{rest}"))
    })
}

/// Two slips count only after a right start, since `northgate` is two away as well.
fn is_like_the_name(prefix: &str) -> bool {
    let prefix = prefix.replace(SEPARATORS, "");
    let slips = if prefix.starts_with("ber") { 2 } else { 1 };
    damerau_levenshtein(&prefix, "berthgate") <= slips
}

fn starts_with_a_key(option: &str) -> bool {
    let first = option.split(['.', ':', '/']).next().unwrap_or(option);
    [ROUTE_KEYS, OWN_KEYS, ROUTE_OPTIONS, UPSTREAM_OPTIONS, &["routes"]].iter().any(|keys| is_one_of(keys, first))
}
