//! Reads pasted octets: NLRIs, BGP messages, or the end of an UPDATE.

use floodwall_bgp::Message;
use floodwall_flowspec::{Family, Nlri, ParseOptions};

use super::DecodeEvent;
use super::hex_text::with_length;
use super::sink::{EventSink, InputPosition, MessageContext};
use super::update::RawAttributes;
use super::wire::{HEADER, MARKER, UPDATE, message_length};

/// After this many malformed NLRIs, the input is assumed to be something else.
const MAX_MALFORMED: usize = 100;

pub(super) fn read(bytes: &[u8], family: Family, sink: &mut EventSink) {
    let options = ParseOptions {
        declared: sink.extensions.declared,
        relay_unknown: false,
    };
    let is_nlri = |bytes: &[u8]| {
        Family::ALL
            .into_iter()
            .any(|family| Nlri::parse_with(family, bytes, &options).is_ok())
    };
    if bytes.starts_with(&MARKER) {
        read_messages(bytes, sink);
    } else if Nlri::split_first(bytes).is_ok_and(|(first, _)| is_nlri(first)) {
        read_nlris(bytes, family, &options, sink);
    } else if let Some(update) = complete_update(bytes) {
        read_messages(&update, sink);
    } else {
        let whole = with_length(bytes).filter(|nlri| is_nlri(nlri));
        // The types of prefixes are too small to be a length, but those of other components are not.
        if whole.is_some() && bytes[0] > 2 {
            let note = "this is no NLRI with its length octet, so it is read as one without";
            sink.emit(DecodeEvent::Note(note.into()));
        }
        read_nlris(whole.as_deref().unwrap_or(bytes), family, &options, sink);
    }
}

/// Returns the UPDATE that `bytes` are the end of, if its lengths agree and it has Flowspec in it.
///
/// Debug logs leave out the marker, the whole header, or everything but the path attributes.
fn complete_update(bytes: &[u8]) -> Option<Vec<u8>> {
    let size = u16::try_from(bytes.len()).ok()?;
    let from_body = |body: &[u8]| {
        let length = u16::try_from(HEADER + body.len()).ok()?.to_be_bytes();
        let update = [&MARKER[..], &length, &[UPDATE], body].concat();
        let has_flowspec = RawAttributes::from_update(&update)?.keep_flowspec(false);
        has_flowspec.then_some(update)
    };
    let after_marker = &bytes[bytes.iter().take_while(|&&octet| octet == 0xff).count()..];
    let with_marker = [&MARKER, after_marker].concat();
    (message_length(&with_marker) == Some(with_marker.len()))
        .then_some(with_marker)
        .or_else(|| from_body(bytes))
        .or_else(|| from_body(bytes.strip_prefix(&[UPDATE])?))
        .or_else(|| from_body(&[&[0, 0], &size.to_be_bytes(), bytes].concat()))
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

fn read_nlris(mut bytes: &[u8], family: Family, options: &ParseOptions, sink: &mut EventSink) {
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
        let parse = |family| Nlri::parse_with(family, rule, options);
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
