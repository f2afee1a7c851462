//! Where an HTTP/1 body ends.

use bytes::Bytes;
use httparse::Header;

use super::chunked::Chunks;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// The bytes that are still to come.
    Length(u64),
    Chunked(Chunks),
    UntilClose,
}

impl Framing {
    pub const DONE: Self = Self::Length(0);

    pub fn is_done(&self) -> bool {
        match self {
            Self::Length(left) => *left == 0,
            Self::Chunked(chunks) => chunks.is_done(),
            Self::UntilClose => false,
        }
    }

    /// Moves past `bytes`. Says how many belong to the body and how many are data; `None` if it is malformed.
    pub fn advance(&mut self, bytes: &[u8]) -> Option<(usize, usize)> {
        let mut data = 0;
        self.decode(bytes, |piece| data += piece.len()).map(|count| (count, data))
    }

    /// The same, but gives `take` the data.
    pub fn decode(&mut self, bytes: &[u8], mut take: impl FnMut(&[u8])) -> Option<usize> {
        let count = match self {
            Self::Length(left) => {
                let count = (*left).min(bytes.len() as u64);
                *left -= count;
                count as usize
            }
            Self::Chunked(chunks) => return chunks.scan(bytes, take),
            Self::UntilClose => bytes.len(),
        };
        take(&bytes[..count]);
        Some(count)
    }
}

/// A `Content-Length`: digits and nothing else.
pub fn length(header: &Header<'_>) -> Option<u64> {
    let digits =
        Some(header.value).filter(|value| (1..=18).contains(&value.len()) && value.iter().all(u8::is_ascii_digit))?;
    Some(digits.iter().fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')))
}

/// Whether `bytes` hold the blank line that ends a head, in or after their last `new` ones.
pub fn ends_head(bytes: &[u8], new: usize) -> bool {
    let tail = &bytes[bytes.len().saturating_sub(new + 2)..];
    memchr::memchr_iter(b'\n', tail).any(|at| matches!(tail[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]))
}

pub fn put_header(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// The names and values in lines that [`put_header`] wrote.
pub fn fields(lines: &Bytes) -> impl Iterator<Item = (Bytes, Bytes)> {
    memchr::memchr_iter(b'\r', lines).scan(0, |next, end| {
        let start = std::mem::replace(next, end + 2);
        let colon = start + lines[start..end].iter().position(|byte| *byte == b':')?;
        Some((lines.slice(start..colon), lines.slice(colon + 2..end)))
    })
}

pub fn put_status(out: &mut Vec<u8>, status: u16, reason: &str) {
    for piece in ["HTTP/1.1 ", itoa::Buffer::new().format(status), " ", reason, "\r\n"] {
        out.extend_from_slice(piece.as_bytes());
    }
}

pub fn put_date(out: &mut Vec<u8>) {
    put_header(out, "Date", httpdate::fmt_http_date(std::time::SystemTime::now()).as_bytes());
}
