//! The syntax inside header fields.

/// The items of a comma-separated list.
pub fn items(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

/// Whether a comma-separated list holds `token`, in any letter case.
pub fn has_token(list: &[u8], token: &str) -> bool {
    items(list).any(|item| item.eq_ignore_ascii_case(token.as_bytes()))
}

/// Whether a `Connection` value may name further headers. The usual ones do not.
pub fn may_name_headers(connection: &[u8]) -> bool {
    !connection.eq_ignore_ascii_case(b"keep-alive") && !connection.eq_ignore_ascii_case(b"close")
}

/// Whether a field belongs to one connection, or frames the message. The codecs write these anew.
#[inline]
pub fn is_hop_by_hop(name: &str) -> bool {
    let is = |known: &str| name.eq_ignore_ascii_case(known);
    is("connection")
        || is("content-length")
        || is("transfer-encoding")
        || is("keep-alive")
        || is("proxy-connection")
        || is("te")
        || is("upgrade")
}

/// The `name=value` pairs of one `Cookie` line.
pub fn cookie_pairs(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = memchr::memchr_iter(b';', line).chain([line.len()]);
    ends.scan(0, move |start, end| Some(line[std::mem::replace(start, end + 1)..end].trim_ascii()))
}

/// A `Content-Length`: digits and nothing else.
pub fn length(value: &[u8]) -> Option<u64> {
    if !(1..=18).contains(&value.len()) || !value.iter().all(u8::is_ascii_digit) {
        return None;
    }
    Some(value.iter().fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')))
}
