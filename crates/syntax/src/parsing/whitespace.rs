//! Whitespace and line breaks, whichever editor saved the text.

/// Returns whether this is whitespace, or a byte-order mark left by concatenating two files.
pub fn is_space(character: char) -> bool {
    character.is_whitespace() || character == '\u{feff}'
}

/// Returns whether an editor may show this as a line break, so that a comment never hides a rule.
pub fn is_line_break(character: char) -> bool {
    matches!(character, '\n' | '\r' | '\u{85}' | '\u{2028}' | '\u{2029}')
}

/// Splits `text` into lines. A final line break is followed by an empty line.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split("\r\n")
        .flat_map(|part| part.split(is_line_break))
}

/// Removes leading and trailing whitespace, as [`is_space`] defines it.
pub fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}
