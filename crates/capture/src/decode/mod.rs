//! Finds Flowspec rules in hex, captures and MRT dumps, for `floodwall decode`.

mod hex_text;
mod mrt;
mod pasted;
mod sink;
mod tcp;
mod update;
mod wire;

use std::io::Read;
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::time::Duration;

use floodwall_bgp::DraftExtensions;
use floodwall_flowspec::{Family, Nlri, RuleAttributes};

use crate::Capture;
use crate::input::{ReadError, RecordReader};
pub use hex_text::{HexError, parse_hex};
use hex_text::{decode_text, labelled_nlris, parse_text};
use sink::EventSink;
use wire::MARKER;

const MAX_PASTED_MIB: usize = 256;

/// Decodes rules from their wire form, keeping their exact bytes.
#[derive(Clone, Copy, Debug)]
pub struct Decoder {
    /// The family assumed for bare NLRIs. A BGP message states its own.
    pub family: Family,
    /// The draft extensions that the network uses.
    pub extensions: DraftExtensions,
}

/// One thing that a [`Decoder`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DecodeEvent<'a> {
    /// An NLRI outside any message, and so without actions.
    BareNlri(&'a Nlri),
    /// A rule that is announced in an UPDATE or listed in an MRT table.
    Announced(&'a Nlri, &'a RuleAttributes, Option<TimeAndSender>),
    /// A withdrawn rule. With treat-as-withdraw, a [`Malformed`](Self::Malformed) event follows.
    Withdrawn(&'a Nlri, Option<TimeAndSender>),
    /// A rule or message that cannot be read: where it is, and why.
    Malformed(String),
    /// A remark that may explain why rules are missing.
    Note(String),
}

/// When a rule was recorded, and who sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeAndSender {
    /// The time since 1970.
    pub time: Duration,
    /// The sender, or `None` if an MRT dump lacks its peer index table.
    pub from: Option<IpAddr>,
}

impl Decoder {
    /// Decodes NLRIs with their length octets, or BGP messages, until `visit` breaks.
    pub fn read_bytes(&self, bytes: &[u8], mut visit: impl FnMut(DecodeEvent) -> ControlFlow<()>) {
        let mut sink = EventSink::new(self.extensions, &mut visit);
        pasted::read(bytes, self.family, &mut sink);
        sink.finish();
    }

    /// Decodes a capture, an MRT dump, BGP messages or hex, optionally gzipped, until `visit`
    /// breaks. Everything before an error has been passed to `visit`.
    pub fn read(
        &self,
        reader: impl Read + Send,
        mut visit: impl FnMut(DecodeEvent) -> ControlFlow<()>,
    ) -> Result<(), ReadError> {
        let mut input = RecordReader::open(reader)?;
        let mut sink = EventSink::new(self.extensions, &mut visit);
        let start = input.peek(MARKER.len())?;
        if Capture::recognizes(start) {
            tcp::read(Capture::from_records(input)?, &mut sink)?;
        } else if mrt::recognizes(start) {
            mrt::read(input, &mut sink)?;
        } else {
            let bytes = read_hex_or_binary(input, &mut sink)?;
            pasted::read(&bytes, self.family, &mut sink);
        }
        sink.finish();
        Ok(())
    }
}

fn read_hex_or_binary(mut input: RecordReader, sink: &mut EventSink) -> Result<Vec<u8>, ReadError> {
    let unrecognised = |error: HexError| {
        ReadError::Unrecognised(format!("it is not a capture, an MRT dump or hex: {error}"))
    };
    let start = input.peek(4096)?;
    let is_binary = start.starts_with(&MARKER);
    // Rejects a large file of another kind by its start, whose last character may be incomplete.
    let text = decode_text(start);
    if !is_binary
        && labelled_nlris(&text).next().is_none()
        && let Err(error @ HexError::NotHex(stray)) = parse_hex(&text.replace('/', " "))
        && stray != char::REPLACEMENT_CHARACTER
    {
        return Err(unrecognised(error));
    }
    let bytes = input.rest(MAX_PASTED_MIB << 20)?.ok_or_else(|| {
        ReadError::Unrecognised(format!(
            "it is not a capture or an MRT dump, and is larger than the limit of {MAX_PASTED_MIB} MiB"
        ))
    })?;
    if is_binary {
        return Ok(bytes);
    }
    parse_text(&decode_text(&bytes), sink).map_err(unrecognised)
}
