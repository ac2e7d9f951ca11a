//! Turns BGP messages into [`DecodeEvent`]s and passes them to the caller.

use std::fmt;
use std::ops::ControlFlow;

use floodwall_bgp::{DraftExtensions, ErrorHandling, Message, ProtocolError, Update};

use super::update::RawAttributes;
use super::wire::{HEADER, UPDATE};
use super::{DecodeEvent, TimeAndSender};

type OnEvent<'f> = &'f mut dyn FnMut(DecodeEvent) -> ControlFlow<()>;

pub(super) struct EventSink<'f> {
    pub extensions: DraftExtensions,
    on_event: OnEvent<'f>,
    /// Whether the caller has asked to stop.
    pub is_stopped: bool,
    has_events: bool,
    /// Whether the input is BGP data, even if it has no messages.
    pub has_bgp: bool,
}

/// Where a message was found, and what is known about its session.
#[derive(Clone, Copy)]
pub(super) struct MessageContext {
    pub position: InputPosition,
    pub seen: Option<TimeAndSender>,
    pub four_octet_as: Option<bool>,
    /// If false, path identifiers are detected from the data.
    pub has_path_ids: bool,
}

/// A unit of the input and its number, counted from 1: for example "packet 7".
#[derive(Clone, Copy)]
pub(super) struct InputPosition(pub &'static str, pub u64);

impl fmt::Display for InputPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, self.1)
    }
}

impl MessageContext {
    pub fn at(position: InputPosition, seen: Option<TimeAndSender>) -> Self {
        Self {
            position,
            seen,
            four_octet_as: None,
            has_path_ids: false,
        }
    }
}

impl<'f> EventSink<'f> {
    pub fn new(extensions: DraftExtensions, on_event: OnEvent<'f>) -> Self {
        Self {
            extensions,
            on_event,
            is_stopped: false,
            has_events: false,
            has_bgp: false,
        }
    }

    pub fn emit(&mut self, event: DecodeEvent) {
        self.has_events |= !matches!(event, DecodeEvent::Note(_));
        self.is_stopped = self.is_stopped || (self.on_event)(event).is_break();
    }

    pub fn malformed(&mut self, position: InputPosition, reason: impl fmt::Display) {
        self.emit(DecodeEvent::Malformed(format!("{position}: {reason}")));
    }

    /// Emits the rules in one whole message. Errors that cannot affect a rule are ignored.
    pub fn message(&mut self, message: &[u8], context: MessageContext) {
        self.has_bgp = true;
        if message.get(HEADER - 1).is_some_and(|&kind| kind != UPDATE) {
            return;
        }
        match RawAttributes::from_update(message) {
            Some(attributes) => self.attributes(attributes, context),
            None => self.update(message, context),
        }
    }

    pub fn attributes(&mut self, mut attributes: RawAttributes, context: MessageContext) {
        if !attributes.keep_flowspec(context.has_path_ids) {
            return;
        }
        match attributes.to_update() {
            Some(update) => self.update(&update, context),
            None => self.malformed(context.position, "a rule's attributes are too long for BGP"),
        }
    }

    fn update(&mut self, message: &[u8], context: MessageContext) {
        let update = match self.decode(message, context.four_octet_as) {
            Ok(update) => update,
            Err(error) => return self.malformed(context.position, error),
        };
        for nlri in &update.withdrawn {
            self.emit(DecodeEvent::Withdrawn(nlri, context.seen));
        }
        if let Some(announced) = &update.announced {
            let actions = &announced.attributes.rule;
            for nlri in &announced.rules {
                self.emit(DecodeEvent::Announced(nlri, actions, context.seen));
            }
        }
        for error in &update.errors {
            let text = format!("{}: {error}", context.position);
            self.emit(match error.handling {
                ErrorHandling::SkipRule | ErrorHandling::TreatAsWithdraw => {
                    DecodeEvent::Malformed(text)
                }
                ErrorHandling::DiscardAttribute | ErrorHandling::IgnoreFamily => {
                    DecodeEvent::Note(text)
                }
            });
        }
    }

    /// Decodes an UPDATE. If the width of AS numbers is unknown, the one with fewer errors wins.
    fn decode(&self, message: &[u8], four_octet_as: Option<bool>) -> Result<Update, ProtocolError> {
        let decode = |wide| match Message::decode_from_session(message, self.extensions, wide)? {
            (Message::Update(update), _) => Ok(update),
            _ => Ok(Update::default()),
        };
        let errors = |read: &Result<Update, ProtocolError>| {
            read.as_ref().map_or(usize::MAX, |read| read.errors.len())
        };
        let first = decode(four_octet_as.unwrap_or(true));
        if four_octet_as.is_some() || errors(&first) == 0 {
            return first;
        }
        std::cmp::min_by_key(first, decode(false), errors)
    }

    /// Emits a note that says why nothing was found, if nothing was.
    pub fn finish(mut self) {
        let note = match (self.has_events, self.has_bgp) {
            (true, _) => return,
            (false, true) => "there is BGP here, but there are no Flowspec rules",
            (false, false) => "there are no BGP messages here",
        };
        self.emit(DecodeEvent::Note(note.into()));
    }
}
