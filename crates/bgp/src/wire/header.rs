//! The message header and framing (RFC 4271 4.1, 6.1).

use crate::notification::kind;
use crate::{AddressFamily, Notification, ProtocolError};

const MARKER: [u8; 16] = [0xff; 16];
pub(super) const HEADER_LENGTH: usize = 19;
/// The longest message between speakers without RFC 8654.
pub(super) const MAX_LENGTH: usize = 4096;
/// The longest message that we accept, since we always offer RFC 8654.
pub(super) const MAX_EXTENDED_LENGTH: usize = 65535;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MessageType {
    Open = 1,
    Update = 2,
    Notification = 3,
    Keepalive = 4,
    RouteRefresh = 5,
}

impl MessageType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "OPEN",
            Self::Update => "UPDATE",
            Self::Notification => "NOTIFICATION",
            Self::Keepalive => "KEEPALIVE",
            Self::RouteRefresh => "ROUTE-REFRESH",
        }
    }

    /// Appends a message of this type, whose body is the concatenation of `parts`.
    pub fn write(self, parts: &[&[u8]], out: &mut Vec<u8>) {
        self.write_with(out, |out| parts.iter().for_each(|part| out.extend(*part)));
    }

    /// Appends a message of this type, whose body is what `write_body` appends.
    pub fn write_with(self, out: &mut Vec<u8>, write_body: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        out.extend(MARKER);
        out.extend([0, 0, self as u8]);
        write_body(out);
        let length = (out.len() - start) as u16;
        out[start + MARKER.len()..][..2].copy_from_slice(&length.to_be_bytes());
    }
}

/// Appends a ROUTE-REFRESH for `family` (RFC 2918 3).
pub fn write_route_refresh(family: AddressFamily, out: &mut Vec<u8>) {
    let [high, low, safi] = family.octets();
    MessageType::RouteRefresh.write(&[&[high, low, 0, safi]], out);
}

/// Returns the length of the first of our own `messages`, and whether it is an UPDATE.
pub(crate) fn peek_header(messages: &[u8]) -> (usize, bool) {
    let Some(&[.., high, low, code]) = messages.first_chunk::<HEADER_LENGTH>() else {
        return (messages.len(), false);
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    let is_update = code == MessageType::Update as u8;
    (length.clamp(HEADER_LENGTH, messages.len()), is_update)
}

/// A complete message whose length is valid for its type, and whose body is not yet decoded.
pub(crate) struct RawMessage<'a> {
    pub message_type: MessageType,
    pub body: &'a [u8],
}

impl<'a> RawMessage<'a> {
    /// Returns the first message and the bytes after it, or `None` if it is incomplete.
    pub fn split_first(bytes: &'a [u8]) -> Result<Option<(Self, &'a [u8])>, ProtocolError> {
        if !bytes.starts_with(&MARKER) && !MARKER.starts_with(bytes) {
            let reason = "a message does not start with the BGP marker";
            return Err(ProtocolError::new(kind::NOT_SYNCHRONIZED, &[], reason));
        }
        let Some((&[.., high, low, code], rest)) = bytes.split_first_chunk::<HEADER_LENGTH>()
        else {
            return Ok(None);
        };
        let (message_type, allowed) = match code {
            1 => (MessageType::Open, 29..=MAX_LENGTH),
            2 => (MessageType::Update, 23..=MAX_EXTENDED_LENGTH),
            3 => (MessageType::Notification, 21..=MAX_EXTENDED_LENGTH),
            4 => (MessageType::Keepalive, HEADER_LENGTH..=HEADER_LENGTH),
            5 => (MessageType::RouteRefresh, 23..=MAX_EXTENDED_LENGTH),
            _ => {
                let reason = format!("message type {code} is unknown");
                return Err(ProtocolError::new(kind::BAD_MESSAGE_TYPE, &[code], reason));
            }
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if !allowed.contains(&length) {
            let name = message_type.name();
            let reason = format!("a message of type {name} cannot be {length} octets long");
            let error = ProtocolError::new(kind::BAD_MESSAGE_LENGTH, &[high, low], reason);
            return Err(error);
        }
        Ok(rest
            .split_at_checked(length - HEADER_LENGTH)
            .map(|(body, rest)| (Self { message_type, body }, rest)))
    }
}

impl Notification {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let room = MAX_LENGTH - HEADER_LENGTH - 2;
        let data = &self.data[..self.data.len().min(room)];
        MessageType::Notification.write(&[&[self.code, self.subcode], data], out);
    }
}
