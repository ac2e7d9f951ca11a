//! Parses hex as tools and routers print it.

use std::borrow::Cow;

use floodwall_flowspec::Nlri;

use super::DecodeEvent;
use super::sink::EventSink;

/// Why text is not hex.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HexError {
    /// The text has this character, which is neither a digit nor a separator.
    #[error("{0:?} is not a hex digit")]
    NotHex(char),
    /// The group that starts with these digits does not make whole octets.
    #[error("there is an odd number of hex digits in {0}")]
    OddDigits(String),
    /// The length in bits after this NLRI is not that of its digits.
    #[error("{0} does not have as many bits as the number after its `/` says")]
    WrongLength(String),
    /// The text has no digits.
    #[error("there are no hex digits to decode")]
    Empty,
}

/// Parses hex as tools print it: groups of whole octets, each with an optional `0x`. A line may
/// break anywhere. IOS XR's `DIGITS/BITS` gives an NLRI with its length octets.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, HexError> {
    if !text.contains('/') {
        return parse_digits(text);
    }
    let (mut bytes, mut rest) = (Vec::new(), text);
    while let Some((digits, after)) = rest.split_once('/') {
        let bits;
        (bits, rest) = after.split_at(
            after
                .find(|next: char| !next.is_ascii_digit())
                .unwrap_or(after.len()),
        );
        let body = parse_digits(digits).map_err(|error| match error {
            HexError::Empty => HexError::NotHex('/'),
            other => other,
        })?;
        let nlri = with_length(&body).filter(|_| bits.parse() == Ok(8 * body.len()));
        bytes.extend(
            nlri.ok_or_else(|| HexError::WrongLength(format!("{:.16}", hex::encode(&body))))?,
        );
    }
    match rest.trim().chars().next() {
        Some(stray) => Err(HexError::NotHex(stray)),
        None => Ok(bytes),
    }
}

/// Puts the length octets before an NLRI's components, if it is not too long.
pub(super) fn with_length(body: &[u8]) -> Option<Vec<u8>> {
    match body.len() {
        length @ ..0xf0 => Some([&[length as u8], body].concat()),
        length @ ..=Nlri::MAX_LENGTH => {
            Some([&(0xf000 | length as u16).to_be_bytes(), body].concat())
        }
        _ => None,
    }
}

/// Returns the hex on each of IOS XR's lines `NLRI (hex) :DIGITS` and `NLRI in Hex: DIGITS/BITS`.
pub(super) fn labelled_nlris(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\n', '\r']).filter_map(|line| {
        let (label, digits) = line.split_once(':')?;
        let label = label.trim().strip_prefix("NLRI")?;
        label.to_ascii_lowercase().contains("hex").then_some(digits)
    })
}

/// Like [`parse_hex`], but also reads IOS XR's listings, whose other lines get a note.
pub(super) fn parse_text(text: &str, sink: &mut EventSink) -> Result<Vec<u8>, HexError> {
    let mut bytes = Vec::new();
    for digits in labelled_nlris(text) {
        let parsed = parse_hex(digits)?;
        bytes.extend(match digits.contains('/') {
            true => parsed,
            false => with_length(&parsed).unwrap_or(parsed),
        });
    }
    if bytes.is_empty() {
        return parse_hex(text);
    }
    let note = "only the NLRIs in hex are read, and not the actions or other lines around them";
    sink.emit(DecodeEvent::Note(note.into()));
    Ok(bytes)
}

fn parse_digits(text: &str) -> Result<Vec<u8>, HexError> {
    let is_separator = |next: char| next.is_whitespace() || matches!(next, ':' | ',' | '\u{feff}');
    let odd = |digits: &str| HexError::OddDigits(format!("{digits:.16}"));
    let (mut bytes, mut half) = (Vec::new(), None);
    for line in text.split(['\n', '\r']) {
        let mut groups = (line.split(is_separator).filter(|group| !group.is_empty())).peekable();
        while let Some(group) = groups.next() {
            let digits = (group.strip_prefix("0x").or(group.strip_prefix("0X"))).unwrap_or(group);
            if let Some((_, earlier)) = half.filter(|_| digits != group) {
                return Err(odd(earlier));
            }
            for digit in digits.chars() {
                let value = digit.to_digit(16).ok_or(HexError::NotHex(digit))? as u8;
                match half.take() {
                    Some((high, _)) => bytes.push(high << 4 | value),
                    None => half = Some((value, group)),
                }
            }
            // A lone digit is an octet without its leading zero, not the result of line wrapping.
            let is_wrapped = groups.peek().is_none() && digits.len() > 1;
            if half.is_some() && !is_wrapped {
                return Err(odd(group));
            }
        }
    }
    match half {
        Some((_, group)) => Err(odd(group)),
        None if bytes.is_empty() => Err(HexError::Empty),
        None => Ok(bytes),
    }
}

/// Decodes a file in UTF-8, or in UTF-16 with a byte-order mark.
pub(super) fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes),
    };
    let units = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit));
    String::from_utf16_lossy(&units).into()
}
