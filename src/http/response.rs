//! A response's head as a codec shows it to the filters, whatever its protocol.

use httparse::Header;

use super::cause::Cause;
use super::fields;
use super::framing::Body;

pub struct Response<'a> {
    pub status: u16,
    pub reason: &'a str,
    pub headers: &'a [Header<'a>],
    /// What the head announces. See [`Self::has_body`] for whether that follows.
    pub body: Body,
}

impl<'a> Response<'a> {
    /// Whether bytes may follow a head with this status. The answer to a HEAD only describes its body, as a 304 does.
    pub fn has_body(status: u16, method: &http::Method) -> bool {
        !matches!(status, ..200 | 204 | 304) && method != http::Method::HEAD
    }

    /// The `Content-Length` among `headers`. It may be repeated, as long as all values agree.
    pub fn declared_length(headers: &[Header<'_>]) -> Result<Option<u64>, Cause> {
        let mut declared = None;
        for header in headers.iter().filter(|header| header.name.eq_ignore_ascii_case("content-length")) {
            for item in fields::items(header.value) {
                let length = fields::length(item).ok_or(Cause::BadResponse)?;
                if declared.replace(length).is_some_and(|earlier| earlier != length) {
                    return Err(Cause::BadResponse);
                }
            }
        }
        Ok(declared)
    }

    /// Whether another head will follow. A 101 is the last thing that a connection says in HTTP.
    pub fn is_interim(&self) -> bool {
        self.status < 200 && self.status != 101
    }

    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value)
    }

    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.values(name).next()
    }
}
