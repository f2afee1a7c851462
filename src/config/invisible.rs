//! Characters that an editor does not show, or shows as a space. Text from a web page or a chat often has them.

/// What such a character is called.
fn name(character: char) -> Option<&'static str> {
    match character {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some("a non-breaking space"),
        '\u{200b}' | '\u{2060}' | '\u{feff}' => Some("a zero-width space"),
        '\u{ad}' => Some("a soft hyphen"),
        '\u{34f}' | '\u{61c}' | '\u{180e}' | '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' => {
            Some("an invisible mark")
        }
        '\u{2061}'..='\u{206f}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' => Some("an invisible mark"),
        _ if character.is_ascii() => None,
        _ if character.is_whitespace() => Some("a special space"),
        _ if character.is_control() => Some("a control character"),
        _ => None,
    }
}

/// Writes each of them, and each line break, as `<U+00A0>`.
pub fn reveal(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if name(character).is_some() || character.is_control() {
            shown.push_str(&format!("<U+{:04X}>", u32::from(character)));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Finds those that stand where YAML's structure is: in a line's indentation, in its key, or beside a colon.
///
/// Gives the number of each such line with a message, and the text as its writer saw it.
pub fn find(text: &str) -> (Vec<(usize, String)>, String) {
    let mut findings = Vec::new();
    let mut as_seen = String::with_capacity(text.len());
    for (at, line) in text.split_inclusive('\n').enumerate() {
        let mut first = None;
        let comment = line.match_indices('#').find(|(at, _)| *at == 0 || line[..*at].ends_with(char::is_whitespace));
        let (code, comment) = line.split_at(comment.map_or(line.len(), |(at, _)| at));
        let is_filler = |character: char| character == ' ' || character == '-' || name(character).is_some();
        let key_end = code.find(':').or(code.find(|character| !is_filler(character))).unwrap_or(code.len());
        let mut last_visible = ' ';
        for (column, (offset, character)) in code.char_indices().enumerate() {
            let Some(name) = name(character) else {
                as_seen.push(character);
                last_visible = character;
                continue;
            };
            let touches_colon = last_visible == ':' || code[offset + character.len_utf8()..].starts_with(':');
            if offset >= key_end && !touches_colon {
                as_seen.push(character);
                continue;
            }
            let fix = if character.is_whitespace() { "write an ordinary space" } else { "remove it" };
            first.get_or_insert_with(|| {
                format!("column {} holds {name} (U+{:04X}); {fix}", column + 1, u32::from(character))
            });
            if character.is_whitespace() {
                as_seen.push(' ');
            }
        }
        as_seen.push_str(comment);
        findings.extend(first.map(|message| (at + 1, message)));
    }
    (findings, as_seen)
}
