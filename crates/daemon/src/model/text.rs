//! Escapes untrusted text, so that it cannot control a terminal or forge a log line.

use std::borrow::Cow;

/// Returns `text` with its control characters escaped.
pub fn printable(text: &str) -> String {
    escape(text, is_unsafe, char::escape_default)
}

/// Returns equivalent JSON, with escapes for the control characters that JSON allows in a string.
pub fn printable_json(json: &[u8]) -> Cow<'_, [u8]> {
    let needs_escape = |character: char| character >= '\x7f' && is_unsafe(character);
    let Some(text) = (str::from_utf8(json).ok()).filter(|text| text.contains(needs_escape)) else {
        return json.into();
    };
    let json_escape = |character| format!("\\u{:04x}", u32::from(character));
    escape(text, needs_escape, json_escape).into_bytes().into()
}

fn escape<T: ToString>(text: &str, needs_escape: fn(char) -> bool, write: fn(char) -> T) -> String {
    if !text.contains(needs_escape) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match needs_escape(character) {
            true => safe += &write(character).to_string(),
            false => safe.push(character),
        }
    }
    safe
}

/// Whether a character is a control, breaks the line, or reorders the text around it.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Joins the first few items with commas, and counts the rest.
pub fn some_of(items: &[impl ToString]) -> String {
    const SHOWN: usize = 4;
    let text = Vec::from_iter(items.iter().take(SHOWN).map(ToString::to_string)).join(", ");
    match items.len().saturating_sub(SHOWN) {
        0 => text,
        more => format!("{text} and {more} more"),
    }
}
