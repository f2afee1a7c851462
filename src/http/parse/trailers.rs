//! The trailer section of a chunked body.

use http::{HeaderMap, HeaderName, HeaderValue};
use httparse::Status;

/// `section` ends with its blank line. `None` if it is malformed.
pub fn trailers(section: &[u8]) -> Option<HeaderMap> {
    let mut fields = vec![httparse::EMPTY_HEADER; memchr::memchr_iter(b'\n', section).count()];
    let Ok(Status::Complete((_, fields))) = httparse::parse_headers(section, &mut fields) else { return None };
    let convert = |field: &httparse::Header<'_>| {
        Some((HeaderName::from_bytes(field.name.as_bytes()).ok()?, HeaderValue::from_bytes(field.value).ok()?))
    };
    fields.iter().map(convert).collect()
}
