//! nginx writes paths decoded, and so do the import's matchers. berthgate writes them escaped, except in a regex.

use crate::import::yaml::{CLOSE, OPEN};

/// A decoded path, such as a location's, as berthgate spells it.
pub fn path(decoded: &str) -> String {
    spell(decoded, |byte| !byte.is_ascii_graphic() || b"%?#".contains(&byte))
}

/// A target that may have escapes and a query already.
pub fn target(text: &str) -> String {
    spell(text, |byte| !byte.is_ascii_graphic())
}

/// The decoded path of a target.
pub fn decoded_path(target: &str) -> String {
    let path = target.split('?').next().unwrap_or_default();
    percent_encoding::percent_decode_str(path).decode_utf8_lossy().into_owned()
}

/// Variables stay as they are.
fn spell(text: &str, needs_escape: impl Fn(u8) -> bool) -> String {
    let mut spelt = String::new();
    let mut in_variable = false;
    for c in text.chars() {
        in_variable |= c == OPEN;
        if in_variable || (c.is_ascii() && !needs_escape(c as u8)) {
            spelt.push(c);
        } else {
            spelt.extend(c.to_string().bytes().map(percent_encoding::percent_encode_byte));
        }
        in_variable &= c != CLOSE;
    }
    spelt
}
