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

/// The value in `name=value`, if the name is this one in any letter case.
pub fn value_in_any_case<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (sent, rest) = pair.split_at_checked(name.len())?;
    let value = rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start();
    sent.eq_ignore_ascii_case(name.as_bytes()).then_some(value)
}

/// Whether a name has punctuation other than hyphens. CGI, WSGI and PHP turn all punctuation into `_`.
#[inline]
pub fn may_be_twin(name: &str) -> bool {
    !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

/// Whether such a backend reads two names as the same.
pub fn is_twin(one: &str, other: &str) -> bool {
    let fold = |byte: u8| if byte.is_ascii_punctuation() { b'-' } else { byte.to_ascii_lowercase() };
    one.len() == other.len() && one.bytes().map(fold).eq(other.bytes().map(fold))
}

/// A `Content-Length`: digits and nothing else.
pub fn length(value: &[u8]) -> Option<u64> {
    if !(1..=18).contains(&value.len()) || !value.iter().all(u8::is_ascii_digit) {
        return None;
    }
    Some(value.iter().fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')))
}

pub fn remove_fields(fields: &mut http::HeaderMap, is_refused: impl Fn(&str) -> bool) {
    let refused: Vec<_> = fields.keys().filter(|name| is_refused(name.as_str())).cloned().collect();
    for name in refused {
        fields.remove(name);
    }
}
