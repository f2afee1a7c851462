//! Reads HTTP/1 heads and trailers. Whatever two readers could frame differently is refused.

mod request;
mod response;
mod trailers;

pub use request::{ConnectionFlags, request};
pub use response::response;
pub use trailers::trailers;

/// Whether `bytes` hold the blank line that ends a head, in or after their last `new` ones. Parsing after each byte
/// of a dripped head would take quadratic time.
pub fn ends_head(bytes: &[u8], new: usize) -> bool {
    let tail = &bytes[bytes.len().saturating_sub(new + 2)..];
    memchr::memchr_iter(b'\n', tail).any(|at| matches!(tail[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]))
}
