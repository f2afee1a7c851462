//! Writes HTTP/1 heads.

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use super::framing::Body;

/// The head that a backend gets. It is kept as HTTP/1.1 text, which each attempt sends as it is or translates.
pub struct RequestHead {
    text: Vec<u8>,
    pub method: http::Method,
    pub body: Body,
    /// The protocol to which it asks to switch.
    pub upgrade: Option<String>,
}

impl RequestHead {
    /// `target` comes in pieces. `fields` adds the end-to-end fields with [`put_field`].
    pub fn new(
        method: http::Method,
        target: &[&str],
        body: Body,
        upgrade: Option<String>,
        fields: impl FnOnce(&mut Vec<u8>),
    ) -> Self {
        let mut text = Vec::with_capacity(1024);
        for piece in [method.as_str(), " "].iter().chain(target).chain(&[" HTTP/1.1\r\n"]) {
            text.extend_from_slice(piece.as_bytes());
        }
        fields(&mut text);
        put_framing(&mut text, body);
        if let Some(protocol) = &upgrade {
            put_field(&mut text, "Connection", b"Upgrade");
            put_field(&mut text, "Upgrade", protocol.as_bytes());
        }
        text.extend_from_slice(b"\r\n");
        Self { text, method, body, upgrade }
    }

    /// For the whole head of a request without a body, in the form that [`Self::text`] has.
    pub fn from_text(text: Vec<u8>, method: http::Method, body: Body) -> Self {
        Self { text, method, body, upgrade: None }
    }

    /// The same head for a body whose length has become known.
    pub fn with_length(&self, length: u64) -> Self {
        let target = String::from_utf8_lossy(self.target());
        Self::new(self.method.clone(), &[&target], Body::Length(length), None, |text| {
            for (name, value) in self.fields() {
                if name != b"Transfer-Encoding" && name != b"Content-Length" {
                    put_field(text, &String::from_utf8_lossy(name), value);
                }
            }
        })
    }

    /// The same head with another value for its first field, which is `Host`.
    pub fn with_host(&self, host: &str) -> Self {
        let line_length = memchr::memchr(b'\n', &self.text).map_or(0, |end| end + 1);
        let mut text = self.text[..line_length].to_vec();
        put_field(&mut text, "Host", host.as_bytes());
        text.extend_from_slice(self.split_after_first_field().1);
        Self { text, method: self.method.clone(), body: self.body, upgrade: self.upgrade.clone() }
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// The request line with the first field, and all that follows them.
    pub fn split_after_first_field(&self) -> (&[u8], &[u8]) {
        self.text.split_at(memchr::memchr_iter(b'\n', &self.text).nth(1).map_or(0, |end| end + 1))
    }

    pub fn target(&self) -> &[u8] {
        let rest = &self.text[self.method.as_str().len() + 1..];
        &rest[..memchr::memchr(b' ', rest).unwrap_or(0)]
    }

    /// The name and the value of each field.
    pub fn fields(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let lines = memchr::memchr_iter(b'\r', &self.text)
            .scan(0, |start, end| Some(&self.text[std::mem::replace(start, end + 2)..end]));
        lines.skip(1).filter_map(|line| {
            let colon = line.iter().position(|byte| *byte == b':')?;
            Some((&line[..colon], line[colon + 1..].trim_ascii_start()))
        })
    }
}

pub fn put_status_line(out: &mut Vec<u8>, status: u16, reason: &str) {
    for piece in ["HTTP/1.1 ", itoa::Buffer::new().format(status), " ", reason, "\r\n"] {
        out.extend_from_slice(piece.as_bytes());
    }
}

#[inline]
pub fn put_field(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    out.reserve(name.len() + value.len() + 4);
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// Adds the field that says how `body` is framed.
pub fn put_framing(out: &mut Vec<u8>, body: Body) {
    match body {
        Body::None => {}
        Body::Length(length) => put_field(out, "Content-Length", itoa::Buffer::new().format(length).as_bytes()),
        Body::Streamed => put_field(out, "Transfer-Encoding", b"chunked"),
    }
}

/// Gives `take` the present time, as the value of a `Date` field.
pub fn with_date(take: impl FnOnce(&[u8])) {
    thread_local! {
        static CACHED: RefCell<(u64, String)> = const { RefCell::new((0, String::new())) };
    }
    let now = SystemTime::now();
    let second = now.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
    CACHED.with_borrow_mut(|cached| {
        if cached.0 != second {
            *cached = (second, httpdate::fmt_http_date(now));
        }
        take(cached.1.as_bytes());
    });
}
