//! Standard output.

use std::io::Write;

/// A closed pipe is no error: `berthgate routes | head` is a fair use.
pub fn print(text: impl std::fmt::Display) {
    _ = write!(std::io::stdout(), "{text}");
}
