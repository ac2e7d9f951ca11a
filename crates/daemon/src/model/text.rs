//! Keeping other people's text from acting on a terminal or a log.

use std::borrow::Cow;

/// `text` with its control characters escaped.
pub fn printable(text: &str) -> String {
    if !text.contains(is_active) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if is_active(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// JSON of the same meaning, with escapes for the controls that JSON lets stand in a string.
pub fn printable_json(json: &[u8]) -> Cow<'_, [u8]> {
    let is_exposed = |character: char| character >= '\x7f' && is_active(character);
    let Some(text) = (str::from_utf8(json).ok()).filter(|text| text.contains(is_exposed)) else {
        return json.into();
    };
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match is_exposed(character) {
            true => safe += &format!("\\u{:04x}", u32::from(character)),
            false => safe.push(character),
        }
    }
    safe.into_bytes().into()
}

/// Whether it is a control, breaks the line, or reorders the text around it.
fn is_active(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
