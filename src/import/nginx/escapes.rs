//! nginx matches decoded paths. With `decode_paths`, berthgate still keeps some bytes as escapes such as `%20`.

use super::pattern;
use crate::import::yaml::{CLOSE, OPEN};

/// Whether the byte is an escape in a path that berthgate matches.
fn stays_escaped(byte: u8) -> bool {
    !byte.is_ascii_graphic() || b"%?#".contains(&byte)
}

fn spell(text: &str, needs_escape: impl Fn(u8) -> bool) -> String {
    let mut spelt = String::new();
    for piece in text.split_inclusive(OPEN).flat_map(|piece| piece.split_inclusive(CLOSE)) {
        if piece.ends_with(CLOSE) {
            spelt += piece;
            continue;
        }
        for byte in piece.bytes() {
            if needs_escape(byte) && char::from(byte) != OPEN {
                spelt += &format!("%{byte:02X}");
            } else {
                spelt.push(char::from(byte));
            }
        }
    }
    spelt
}

/// A decoded path, such as a location's.
pub fn path(decoded: &str) -> String {
    spell(decoded, stays_escaped)
}

/// A target that may have escapes and a query already.
pub fn target(text: &str) -> String {
    spell(text, |byte| !byte.is_ascii_graphic())
}

/// A regex that takes an escape wherever this one took the byte.
pub fn regex(decoded: &str) -> String {
    let mut spelt = String::new();
    let mut rest = decoded;
    while !rest.is_empty() {
        let (atom, after) = rest.split_at(atom_length(rest));
        let is_between_letters =
            spelt.ends_with(char::is_alphanumeric) && after.starts_with(|c: char| c.is_alphabetic() || c == '(');
        // In `robots.txt`, the dot is meant as a dot.
        spelt += &if atom == "." && is_between_letters { atom.to_owned() } else { widened(atom, after) };
        rest = after;
    }
    spelt
}

/// The length of the character, class, variable or escape at the start.
fn atom_length(regex: &str) -> usize {
    let mut chars = regex.char_indices();
    let up_to = |end: char| regex.find(end).map_or(regex.len(), |at| at + 1);
    match chars.next().map(|(_, c)| c) {
        Some(OPEN) => return up_to(CLOSE),
        Some('\\') if regex.starts_with("\\x{") => return up_to('}'),
        Some('\\') if regex.starts_with("\\x") => _ = chars.nth(2),
        Some('\\') => _ = chars.next(),
        Some('[') => {
            let first = if regex.starts_with("[^") { 2 } else { 1 };
            while let Some((at, c)) = chars.next() {
                match c {
                    '\\' => _ = chars.next(),
                    ']' if at > first && !regex[..at].ends_with(':') => break,
                    ']' if at > first && regex[..at].matches("[:").count() <= regex[..at].matches(":]").count() => {
                        break;
                    }
                    _ => {}
                }
            }
        }
        _ => {}
    }
    chars.next().map_or(regex.len(), |(at, _)| at)
}

/// `after` is the rest of the regex, which may begin with a count.
fn widened(atom: &str, after: &str) -> String {
    let is_counted = after.starts_with(['*', '+', '?', '{']);
    if !atom.is_ascii() && !atom.starts_with(['[', OPEN]) {
        // To nginx these are several bytes, and a count would apply to the last.
        let escapes = path(atom.trim_start_matches('\\'));
        let (start, last) = escapes.split_at(escapes.len() - "%00".len());
        return if is_counted { format!("{start}(?:{last})") } else { escapes };
    }
    let is_syntax = atom.len() == 1 && "^$*+?(){}|".contains(atom);
    let compiled = if is_syntax || atom.contains(OPEN) { None } else { pattern::compile(&format!("(?s)^{atom}$")) };
    let Some(compiled) = compiled else { return atom.to_owned() };
    let (escaped, plain): (Vec<_>, Vec<_>) =
        (0..=u8::MAX).filter(|byte| compiled.is_match(&[*byte])).partition(|byte| stays_escaped(*byte));
    let takes_every_escape = escaped.len() == (0..=u8::MAX).filter(|byte| stays_escaped(*byte)).count();
    let takes_their_digits = b"0123456789ABCDEF".iter().all(|digit| plain.contains(digit));
    if escaped.is_empty() || (takes_every_escape && takes_their_digits && after.starts_with(['*', '+'])) {
        return atom.to_owned();
    }
    let mut branches = if takes_every_escape { vec!["%..".to_owned()] } else { by_first_digit(&escaped) };
    if !plain.is_empty() {
        branches.push(if atom == "." { "[^%]".to_owned() } else { format!("[{atom}&&[^%]]") });
    }
    match &branches[..] {
        [only] if !is_counted => only.clone(),
        _ => format!("(?:{})", branches.join("|")),
    }
}

/// The escapes of these bytes, such as `%0[9AD]` and `%20`.
fn by_first_digit(bytes: &[u8]) -> Vec<String> {
    let branch = |group: &[u8]| {
        let digits: String = group.iter().map(|byte| format!("{:X}", byte & 15)).collect();
        match group.len() {
            1 => format!("%{:02X}", group[0]),
            16 => format!("%{:X}.", group[0] >> 4),
            _ => format!("%{:X}[{digits}]", group[0] >> 4),
        }
    };
    bytes.chunk_by(|a, b| a >> 4 == b >> 4).map(branch).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_usual_regex_stays_as_it_is() {
        for usual in
            [r"^/a/(.*)\.(png|jpe?g)$", "^/robots.txt$", r"^/(?<id>[^/]+)/\d{1,3}\b", r"/\.(?!x)", "[[:alpha:]:]"]
        {
            assert_eq!(regex(usual), usual);
        }
    }

    #[test]
    fn an_escape_matches_where_its_byte_did() {
        let regexes =
            [r"^/(.)\.x$", r"\s", "^/[^ ]+$", "^/a b?$", "^/a ?b$", r"^/\W{2}$", "é", r"[%#?]", r"\x20", r"\?"];
        for decoded in regexes {
            for sample in ["/ .x", "/a b", "/a ", "/ab", "/é", "/%", "/#?", "/é.x", "/\t"] {
                assert_eq!(
                    pattern::matches(&regex(decoded), &path(sample)),
                    pattern::matches(decoded, sample),
                    "{decoded} on {sample}"
                );
            }
        }
    }
}
