//! A request's path, in each of its forms.

#![no_main]

use berthgate::fuzz::path::{behind, decoded, forwarded, is_under, matched};
use berthgate::fuzz::readings::{self, EscapedSlash};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let sent = format!("/{}", String::from_utf8_lossy(data.strip_prefix(b"/").unwrap_or(data)));
    let Ok(resolved) = forwarded(&sent) else { return };
    assert!(resolved.starts_with('/') && resolved.len() <= sent.len());
    assert_eq!(forwarded(&resolved).as_deref(), Ok(&*resolved));
    assert!(!has_dots(&resolved) && (has_dots(&sent) || resolved == sent), "{resolved}");

    let spelt = matched(&resolved);
    assert!(spelt.is_ascii() && !spelt.contains("//"));
    assert_eq!(matched(&spelt), spelt);
    // A regex's groups come from this form, and may go to the backend.
    assert_eq!(segments(&spelt), segments(&resolved));

    assert_eq!(segments(&decoded(&resolved)), segments(&resolved));
    for reading in readings::of(&resolved, EscapedSlash::EitherWay).unwrap_or_default() {
        let folded = readings::folded(&reading);
        assert!(folded.starts_with('/') && folded.is_ascii() && !folded.contains("//"), "{folded}");
    }

    for (end, _) in spelt.match_indices('/').take(8) {
        let (prefix, rest) = (&spelt[..end], behind(&resolved, &spelt[..end]));
        assert!(is_under(&spelt, prefix) && resolved.ends_with(rest));
        assert_eq!(matched(rest), spelt[end..]);
    }
});

/// As a backend reads them that decodes once and takes every kind of slash.
fn segments(path: &str) -> Vec<Vec<u8>> {
    let decoded: Vec<_> = percent_encoding::percent_decode_str(path).collect();
    decoded.split(|byte| b"/\\".contains(byte)).filter(|segment| !segment.is_empty()).map(Vec::from).collect()
}

fn has_dots(path: &str) -> bool {
    segments(path).iter().any(|segment| matches!(segment.split(|byte| *byte == b';').next(), Some(b"." | b"..")))
}
