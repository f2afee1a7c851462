//! The ways in which common backends read a path that berthgate forwards unchanged.

use super::path::{self, decode, is_decoded};

/// A path that has more readings than this is not worth the work of judging each.
const MOST_READINGS: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub struct TooAmbiguous;

/// Whether `%2F` may be read as part of a segment.
#[derive(Clone, Copy, PartialEq)]
pub enum EscapedSlash {
    EitherWay,
    AlwaysSlash,
}

/// Whether a forwarded path is its own only reading, as most are.
pub fn is_plain(path: &str) -> bool {
    let mut last = 0;
    for byte in path.bytes() {
        let is_ordinary = byte.is_ascii_graphic() && !matches!(byte, b'%' | b';' | b'\\');
        if !is_ordinary || (byte == b'/' && matches!(last, b'/' | b'.')) {
            return false;
        }
        last = byte;
    }
    last != b'.'
}

/// Every reading of a forwarded path, but for letter case and a final slash.
///
/// Every backend decodes escapes. Each of the other steps is taken by some and not by others, so each may double the
/// readings.
pub fn of(path: &str, escaped_slash: EscapedSlash) -> Result<Vec<String>, TooAmbiguous> {
    let mut readings = vec![path.to_owned()];
    // Tomcat and Jetty cut parameters before they decode, and Node's URL parser turns backslashes first.
    branch(&mut readings, without_parameters)?;
    branch(&mut readings, with_backslashes_turned)?;
    for reading in &mut readings {
        *reading = match escaped_slash {
            EscapedSlash::EitherWay => decoded_but_for_slashes(reading),
            EscapedSlash::AlwaysSlash => path::decoded(reading).into_owned(),
        };
    }
    branch(&mut readings, |path| path.replace("%2F", "/"))?;
    branch(&mut readings, with_backslashes_turned)?;
    branch(&mut readings, without_parameters)?;
    branch(&mut readings, |path| path.split("%00").next().unwrap_or(path).to_owned())?;
    branch(&mut readings, trimmed)?;
    Ok(readings)
}

/// `/admin` for `//x/admin`, in which a URL parser such as Node's takes `x` for a host.
pub fn behind_authority(path: &str) -> Option<String> {
    let turned = with_backslashes_turned(path);
    let rest = turned.strip_prefix("//")?.trim_start_matches('/');
    Some(rest[rest.find('/')?..].to_owned())
}

pub fn decoded_but_for_slashes(path: &str) -> String {
    path::merged(&decode(path, |byte| byte != b'/' && is_decoded(byte)))
}

/// A reading in lower case, beyond ASCII too.
pub fn folded(reading: &str) -> String {
    if !reading.contains('%') {
        return reading.to_ascii_lowercase();
    }
    let mut out = String::with_capacity(reading.len());
    let bytes: Vec<u8> = percent_encoding::percent_decode_str(&reading.replace("%2F", "%252F")).collect();
    for chunk in bytes.utf8_chunks() {
        // By way of capitals, since `ſ` and `ı` are small letters that compare equal to `s` and `i`.
        let lower: String =
            chunk.valid().chars().flat_map(char::to_uppercase).filter_map(|c| c.to_lowercase().next()).collect();
        for byte in lower.bytes().chain(chunk.invalid().iter().copied()) {
            if is_decoded(byte) { out.push(byte.into()) } else { path::escape(byte, &mut out) }
        }
    }
    out.to_ascii_lowercase().replace("%252f", "%2f")
}

/// The path with a final slash if it has none, and without it if it has one.
pub fn with_other_ending(path: &str) -> String {
    match path.strip_suffix('/') {
        Some("") => path.to_owned(),
        Some(bare) => bare.to_owned(),
        None => format!("{path}/"),
    }
}

fn branch(readings: &mut Vec<String>, step: impl Fn(&str) -> String) -> Result<(), TooAmbiguous> {
    for at in 0..readings.len() {
        let other = path::merged(&step(&readings[at]));
        if !readings.contains(&other) {
            readings.push(other);
        }
    }
    if readings.len() > MOST_READINGS { Err(TooAmbiguous) } else { Ok(()) }
}

fn without_parameters(path: &str) -> String {
    path.split('/').filter_map(|segment| segment.split(';').next()).collect::<Vec<_>>().join("/")
}

fn with_backslashes_turned(path: &str) -> String {
    path.replace('\\', "/")
}

/// Spring and Python trim white space from segments, and Windows drops a name's final dots.
fn trimmed(path: &str) -> String {
    const BLANKS: [&str; 14] =
        ["%20", "%09", "%0A", "%0B", "%0C", "%0D", "%1C", "%1D", "%1E", "%1F", "%C2%85", "%C2%A0", "%85", "%A0"];
    let mut segments: Vec<_> = path.split('/').collect();
    for segment in &mut segments {
        while let Some(rest) = BLANKS.iter().find_map(|blank| segment.strip_prefix(blank)) {
            *segment = rest;
        }
        while let Some(rest) = BLANKS.iter().chain(&["."]).find_map(|blank| segment.strip_suffix(blank)) {
            *segment = rest;
        }
    }
    segments.join("/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_cut_before_and_after_decoding() {
        let readings = of("/a;x%2Fb/c", EscapedSlash::EitherWay).unwrap();
        assert_eq!(readings, ["/a;x%2Fb/c", "/a/c", "/a;x/b/c", "/a/b/c"]);
    }

    #[test]
    fn a_plain_path_has_no_other_reading() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut plain = 0;
        for _ in 0..5000 {
            let tail: String = (0..5).map(|_| char::from(*random.choice(b"aZ0/./-~;%\\ ").unwrap())).collect();
            let path = format!("/{tail}");
            if is_plain(&path) {
                plain += 1;
                assert_eq!(of(&path, EscapedSlash::EitherWay), Ok(vec![path]));
            }
        }
        assert!(plain > 100, "{plain}");
    }

    #[test]
    fn letters_beyond_ascii_are_folded() {
        assert_eq!(folded("/CAF%C3%89/%C5%BFecret/%C4%B0/%FF%2F%25"), "/caf%c3%a9/secret/i/%ff%2f%25");
    }
}
