//! How backends read a path, written apart from berthgate's own idea of that.

/// One backend's habits. All of them decode escapes and merge slashes.
#[derive(Debug, Clone, Copy)]
pub struct Habits {
    cuts_parameters_first: bool,
    decodes_slashes: bool,
    turns_backslashes: bool,
    cuts_parameters_last: bool,
    trims_segments: bool,
    pub ignores_case: bool,
    pub ignores_final_slash: bool,
}

impl Habits {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..128).map(|bits: u8| Self {
            cuts_parameters_first: bits & 1 != 0,
            decodes_slashes: bits & 2 != 0,
            turns_backslashes: bits & 4 != 0,
            cuts_parameters_last: bits & 8 != 0,
            trims_segments: bits & 16 != 0,
            ignores_case: bits & 32 != 0,
            ignores_final_slash: bits & 64 != 0,
        })
    }

    /// The path as the backend's router sees it. A slash inside a segment is shown as `|`.
    pub fn read(self, path: &str) -> String {
        let mut path = path.to_owned();
        if self.cuts_parameters_first {
            path = each_segment(&path, cut);
        }
        if !self.decodes_slashes {
            path = path.replace("%2F", "|").replace("%2f", "|");
        }
        path = percent_encoding::percent_decode_str(&path).decode_utf8_lossy().into_owned();
        if self.turns_backslashes {
            path = path.replace('\\', "/");
        }
        if self.cuts_parameters_last {
            path = each_segment(&path, cut);
        }
        if self.trims_segments {
            path = each_segment(&path, |segment| segment.trim_start().trim_end_matches([' ', '\t', '.']));
        }
        while path.contains("//") {
            path = path.replace("//", "/");
        }
        if self.ignores_case { path.to_lowercase() } else { path }
    }
}

fn each_segment(path: &str, change: impl Fn(&str) -> &str) -> String {
    path.split('/').map(change).collect::<Vec<_>>().join("/")
}

fn cut(segment: &str) -> &str {
    segment.split_once(';').map_or(segment, |(name, _)| name)
}
