//! A path's two forms: the one that is forwarded and the one that is matched.
//!
//! A backend must not read a path as lying anywhere but where it was routed, or a rule on `/admin`
//! could be passed by `/x/../admin`.

use std::borrow::Cow;

/// A dot segment behind `%2F`, `%5C` or `\`, or before `;`, which some backends resolve and others do not.
#[derive(Debug, PartialEq, Eq)]
pub struct HiddenDots;

/// Resolves dot segments, escaped ones too, and changes nothing else. `path` starts with a slash.
pub fn forwarded(path: &str) -> Result<Cow<'_, str>, HiddenDots> {
    let bytes = path.as_bytes();
    if memchr::memchr2(b'%', b'\\', bytes).is_none() && !bytes.windows(2).any(|pair| pair == b"/.") {
        return Ok(path.into());
    }
    let mut kept = Vec::new();
    let mut segments = path.split('/').skip(1).peekable();
    while let Some(segment) = segments.next() {
        let plain = decode(segment, |byte| b"./\\;".contains(&byte));
        match &*plain {
            "." | ".." => {
                kept.truncate(kept.len().saturating_sub(plain.len() - 1));
                kept.extend(segments.peek().is_none().then_some(""));
            }
            _ if plain.split(['/', '\\']).any(|part| matches!(part.split(';').next(), Some("." | ".."))) => {
                return Err(HiddenDots);
            }
            _ => kept.push(segment),
        }
    }
    Ok(format!("/{}", kept.join("/")).into())
}

/// Whether a segment is `..`, with or without escapes.
pub fn has_parent_segment(path: &str) -> bool {
    path.split('/').any(|segment| decode(segment, |byte| byte == b'.') == "..")
}

/// Merges slashes and decodes unreserved characters. Other escapes get capitals, and what is not ASCII
/// gets an escape, so that each character has one spelling.
pub fn matched(path: &str) -> Cow<'_, str> {
    normalised(path, is_unreserved)
}

/// The same as nginx matches it: with every printable character decoded, `%2F` too.
pub fn decoded(path: &str) -> Cow<'_, str> {
    normalised(path, is_decoded)
}

/// Whether each `%` begins an escape, and none is of the byte zero.
pub fn is_decodable(path: &str) -> bool {
    let is_escape = |digits: &[u8]| digits != b"00" && digits.iter().all(u8::is_ascii_hexdigit);
    memchr::memchr_iter(b'%', path.as_bytes()).all(|at| path.as_bytes().get(at + 1..at + 3).is_some_and(is_escape))
}

/// With no escape left. With `decode_paths`, this is what a regex sees.
pub fn bytes(path: &str) -> Cow<'_, [u8]> {
    percent_encoding::percent_decode_str(path).into()
}

/// Makes [`bytes`] fit to be sent.
pub fn escaped(bytes: &[u8]) -> String {
    let mut out = String::with_capacity(bytes.len());
    for byte in bytes.iter().copied() {
        if needs_escape(byte) { escape(byte, &mut out) } else { out.push(byte.into()) }
    }
    out
}

pub fn needs_escape(byte: u8) -> bool {
    !is_decoded(byte) || matches!(byte, b'"' | b'<' | b'>' | b'\\' | b'^' | b'`' | b'{' | b'|' | b'}')
}

pub fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
}

/// The others keep their escapes in a [`decoded`] path, since they would end it or be read as an escape again.
pub fn is_decoded(byte: u8) -> bool {
    byte.is_ascii_graphic() && !b"%?#".contains(&byte)
}

fn normalised(path: &str, wanted: fn(u8) -> bool) -> Cow<'_, str> {
    if path.is_ascii() && !path.contains('%') && !path.as_bytes().windows(2).any(|pair| pair == b"//") {
        return path.into();
    }
    merged(&decode(path, wanted)).into()
}

/// Merges slashes, and escapes what is not ASCII.
pub fn merged(path: &str) -> String {
    let mut merged = String::with_capacity(path.len());
    for byte in path.bytes() {
        match byte {
            b'/' if merged.ends_with('/') => {}
            0x80.. => escape(byte, &mut merged),
            _ => merged.push(byte.into()),
        }
    }
    merged
}

/// Whether `prefix` covers whole segments of `path`.
pub fn is_under(path: &str, prefix: &str) -> bool {
    path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/') || prefix.ends_with('/'))
}

/// What is left of a forwarded path behind the segments that `prefix` matched: nothing, or a slash and more.
pub fn behind<'a>(path: &'a str, prefix: &str) -> &'a str {
    prefix.split('/').filter(|segment| !segment.is_empty()).fold(path, |rest, _| {
        let rest = rest.trim_start_matches('/');
        rest.find('/').map_or("", |at| &rest[at..])
    })
}

pub fn escape(byte: u8, out: &mut String) {
    let digit = |nibble: u8| char::from(b"0123456789ABCDEF"[usize::from(nibble)]);
    out.extend(['%', digit(byte >> 4), digit(byte & 15)]);
}

/// Decodes the escapes of the `wanted` bytes, which must be ASCII.
pub(super) fn decode(text: &str, wanted: impl Fn(u8) -> bool) -> Cow<'_, str> {
    let Some((first, rest)) = text.split_once('%') else { return text.into() };
    let mut out = first.to_owned();
    for piece in rest.split('%') {
        let digits = piece.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) if wanted(byte) => out.push(byte.into()),
            Some(byte) => escape(byte, &mut out),
            // Left bare, it would form a new escape with the digits that are decoded after it: `%%361`.
            None => escape(b'%', &mut out),
        }
        out.push_str(&piece[digits.map_or(0, str::len)..]);
    }
    out.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dot_segments_are_resolved_and_all_else_is_kept() {
        let cases = [
            ("/a/./b/../c", "/a/c"),
            ("/a/%2e%2E/b", "/b"),
            ("/../..", "/"),
            ("/a/b/..", "/a/"),
            ("/a/.", "/a/"),
            ("//a//%41%2f%zz%", "//a//%41%2f%zz%"),
            ("/.well-known/a..b/...", "/.well-known/a..b/..."),
        ];
        for (sent, resolved) in cases {
            assert_eq!(forwarded(sent).as_deref(), Ok(resolved), "{sent}");
        }
        for hidden in
            ["/a%2F..%2Fb", "/a/..%5cb", "/a\\..\\b", "/a/%2e%2e%2f", "/a%2f./b", "/a/..;/b", "/.;/b", "/a/..%3b/b"]
        {
            assert_eq!(forwarded(hidden), Err(HiddenDots), "{hidden}");
        }
    }

    #[test]
    fn each_character_has_one_spelling_for_matching() {
        assert_eq!(matched("//%61pi///caf%c3%a9/café/%2f%25%"), "/api/caf%C3%A9/caf%C3%A9/%2F%25%25");
    }

    #[test]
    fn decoding_makes_no_new_escape() {
        for (sent, spelt) in [("/%%361dmin", "/%2561dmin"), ("/%6%31", "/%2561"), ("/%%32%65", "/%252e")] {
            assert_eq!([matched(sent), matched(spelt)], [spelt, spelt], "{sent}");
        }
    }

    #[test]
    fn a_prefix_is_cut_by_segments_however_they_are_spelt() {
        assert_eq!(behind("//%61pi/v1//x%20y", "/api/v1/"), "//x%20y");
        assert_eq!([behind("/api", "/api"), behind("/api/", "/api"), behind("/x", "/")], ["", "/", "/x"]);
    }
}
