//! How a route's regex stands to other spellings of a path.

use std::sync::LazyLock;

use regex::Regex;

use crate::config::Pattern;

/// The regex with each escape of a harmless mark, such as `%3A`, matching that mark too.
///
/// A regex that names any other escape, such as `%2F` or `%2E`, is looking for the escape itself.
pub fn with_escapes_optional(pattern: &Pattern) -> String {
    static ESCAPE: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"\\?%(21|24|2[6-9A-C]|3A|3D|40)").expect("a valid pattern"));
    let spelt = pattern.0.as_str();
    let widened = ESCAPE.replace_all(spelt, r"(?:%$1|\x$1)");
    // An escape in an odd place, as at the end of a range, could leave the regex invalid.
    let is_usable = widened == spelt || widened.parse::<Pattern>().is_ok();
    if is_usable { widened.into_owned() } else { spelt.to_owned() }
}

/// Whether it takes any path that ends in a slash, or any that does not, as `^/files/.*/$` does.
pub fn is_about_final_slash(pattern: &Pattern) -> bool {
    let bare = pattern.0.as_str().replace(['(', ')', '\\'], "");
    bare == "/$" || [".*/$", ".+/$", "[^/]$"].iter().any(|ending| bare.ends_with(ending))
}

/// Whether it takes all that is below a directory, as `^/admin/` does.
pub fn is_below_directory(pattern: &Pattern) -> bool {
    let bare = pattern.0.as_str().replace(['(', ')', '\\'], "");
    ["/", "/.*", "/.*$"].iter().any(|ending| bare.ends_with(ending))
}

/// Whether it asks for any capital letter, as `^/[A-Z]{6}$` does.
pub fn is_about_capitals(pattern: &Pattern) -> bool {
    let spelt = pattern.0.as_str();
    let asks_for_capitals = |class: &str| !class.starts_with('^') && class.contains("A-Z") && !class.contains("a-z");
    let mut classes = spelt.split('[').skip(1).filter_map(|rest| rest.split(']').next());
    !spelt.contains("(?i") && classes.any(asks_for_capitals)
}

/// Whether a capital letter is all that it asks for, so that it would take every path if it ignored case.
pub fn is_only_about_capitals(pattern: &Pattern) -> bool {
    is_about_capitals(pattern) && pattern.0.is_match(b"/~A0/B_1/C-2/D3/E4/F5/G6")
}
