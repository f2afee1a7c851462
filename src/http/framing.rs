//! How long a body is, and where one ends in HTTP/1.

use super::chunked::Chunks;

/// What a head says of its body, in any protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Body {
    None,
    Length(u64),
    /// Its length shows only at its end.
    Streamed,
}

impl Body {
    pub fn is_empty(self) -> bool {
        matches!(self, Self::None | Self::Length(0))
    }
}

/// How far an HTTP/1 body has been read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// The bytes that are still to come.
    Length(u64),
    Chunked(Chunks),
    UntilClose,
}

impl Framing {
    pub const DONE: Self = Self::Length(0);

    /// A body of unknown length is taken to be chunked.
    pub fn of(body: Body) -> Self {
        match body {
            Body::None => Self::DONE,
            Body::Length(length) => Self::Length(length),
            Body::Streamed => Self::Chunked(Chunks::default()),
        }
    }

    pub fn is_done(&self) -> bool {
        match self {
            Self::Length(left) => *left == 0,
            Self::Chunked(chunks) => chunks.is_done(),
            Self::UntilClose => false,
        }
    }

    /// Moves past `bytes`, gives `take` their data, and adds a trailer section to `trailers`. Says how many of the
    /// bytes belong to the body, or `None` if it is malformed.
    pub fn decode(&mut self, bytes: &[u8], trailers: &mut Vec<u8>, mut take: impl FnMut(&[u8])) -> Option<usize> {
        let count = match self {
            Self::Length(left) => {
                let count = (*left).min(bytes.len() as u64);
                *left -= count;
                count as usize
            }
            Self::Chunked(chunks) => return chunks.scan(bytes, trailers, take),
            Self::UntilClose => bytes.len(),
        };
        if count > 0 {
            take(&bytes[..count]);
        }
        Some(count)
    }

    /// Moves past `bytes`, and drops their data.
    pub fn skip(&mut self, bytes: &[u8]) -> Option<usize> {
        self.decode(bytes, &mut Vec::new(), |_| {})
    }
}
