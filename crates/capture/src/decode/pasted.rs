//! Reads pasted input: hex text, and the NLRIs or BGP messages that it encodes.

use floodwall_bgp::Message;
use floodwall_flowspec::{Family, Nlri, ParseOptions};

use super::DecodeEvent;
use super::sink::{EventSink, InputPosition, MessageContext};
use super::wire::{MARKER, message_length};

/// After this many malformed NLRIs, the input is assumed to be something else.
const MAX_MALFORMED: usize = 100;

/// Why text is not hex.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HexError {
    /// The text has this character, which is neither a digit nor a separator.
    #[error("{0:?} is not a hex digit")]
    NotHex(char),
    /// The group that starts with these digits does not make whole octets.
    #[error("there is an odd number of hex digits in {0}")]
    OddDigits(String),
    /// The text has no digits.
    #[error("there are no hex digits to decode")]
    Empty,
}

/// Parses hex as tools print it: groups of whole octets, each with an optional `0x`. A line may
/// break anywhere.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, HexError> {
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

/// Like [`parse_hex`], for a file in UTF-8, or in UTF-16 with a byte-order mark.
pub(super) fn parse_file(bytes: &[u8]) -> Result<Vec<u8>, HexError> {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return parse_hex(&String::from_utf8_lossy(bytes)),
    };
    let units = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit));
    parse_hex(&String::from_utf16_lossy(&units))
}

pub(super) fn read(bytes: &[u8], family: Family, sink: &mut EventSink) {
    if bytes.starts_with(&MARKER) {
        read_messages(bytes, sink);
    } else {
        read_nlris(bytes, family, sink);
    }
}

fn read_messages(mut bytes: &[u8], sink: &mut EventSink) {
    let mut position = InputPosition("message", 0);
    while !bytes.is_empty() && !sink.is_stopped {
        position.1 += 1;
        let whole = message_length(bytes).and_then(|length| bytes.split_off(..length));
        let Some(message) = whole else {
            // Decoding fails here, and its error describes what is wrong with the header.
            if let Err(error) = Message::decode(bytes) {
                sink.malformed(position, format!("{error}; nothing after it was read"));
            }
            return;
        };
        sink.message(message, MessageContext::at(position, None));
    }
}

fn read_nlris(mut bytes: &[u8], family: Family, sink: &mut EventSink) {
    let readable = ParseOptions {
        declared: sink.extensions.declared,
        relay_unknown: false,
    };
    let (mut position, mut errors) = (InputPosition("rule", 0), 0);
    while !bytes.is_empty() && !sink.is_stopped {
        if errors == MAX_MALFORMED {
            return sink.emit(DecodeEvent::Note(format!("stopped after {errors} errors")));
        }
        position.1 += 1;
        let rule;
        (rule, bytes) = match Nlri::split_first(bytes) {
            Ok(split) => split,
            Err(overrun) => {
                let reason = format!("{overrun}; an NLRI starts with its length");
                return sink.malformed(position, reason);
            }
        };
        let parse = |family| Nlri::parse_with(family, rule, &readable);
        match parse(family) {
            Ok(nlri) => sink.emit(DecodeEvent::BareNlri(&nlri)),
            Err(malformed) => {
                errors += 1;
                let other = Family::ALL.into_iter().find(|&other| parse(other).is_ok());
                let hint = other.map(|other| format!("; it can be read with --family {other}"));
                let (digits, hint) = (hex::encode(rule), hint.unwrap_or_default());
                let text = format!("{position} ({digits}) is malformed in {family}: {malformed}");
                sink.emit(DecodeEvent::Malformed(text + &hint));
            }
        }
    }
}
