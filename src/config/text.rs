//! Files as people save them, into text.

use std::io;
use std::path::Path;

use super::Fault;

/// The largest file that is read.
pub const MAX_FILE: usize = 4 << 20;

/// Reads a file, but never more than it takes for [`decode`] to refuse it.
pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    #[cfg(fuzzing)]
    super::sandbox::confine(path.as_ref())?;
    crate::net::files::read(path.as_ref(), MAX_FILE)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, Fault> {
    if bytes.len() > MAX_FILE {
        return Err(Fault::new("the file is larger than the limit of 4 MiB"));
    }
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Fault::new("the file is UTF-32 or not text; save it as UTF-8"));
        }
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            Fault::new("this line is not UTF-8; save the file as UTF-8")
                .on_line(memchr::memchr_iter(b'\n', valid).count() + 1)
        })?,
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // A parser may take NUL for the end, and silently lose the rest.
    match text.find(|c: char| c.is_ascii_control() && !matches!(c, '\n' | '\t')) {
        Some(at) => {
            Err(Fault::new("this line holds a control character; remove it")
                .on_line(text[..at].matches('\n').count() + 1))
        }
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect() {
        Ok(text) if rest.is_empty() => Ok(text),
        _ => Err(Fault::new("the file is broken UTF-16; save it as UTF-8")),
    }
}
