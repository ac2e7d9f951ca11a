//! The NOTIFICATION message, its error codes and their descriptions.

use std::fmt;

/// A NOTIFICATION: the error report that closes a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    /// The error code.
    pub code: u8,
    /// The error subcode.
    pub subcode: u8,
    /// The data field, whose meaning depends on the code and subcode.
    pub data: Vec<u8>,
}

/// The codes and subcodes that we send or act on.
pub(crate) mod kind {
    pub const NOT_SYNCHRONIZED: (u8, u8) = (1, 1);
    pub const BAD_MESSAGE_LENGTH: (u8, u8) = (1, 2);
    pub const BAD_MESSAGE_TYPE: (u8, u8) = (1, 3);
    pub const MALFORMED_OPEN: (u8, u8) = (2, 0);
    pub const UNSUPPORTED_VERSION: (u8, u8) = (2, 1);
    pub const BAD_PEER_AS: (u8, u8) = (2, 2);
    pub const BAD_IDENTIFIER: (u8, u8) = (2, 3);
    pub const UNSUPPORTED_PARAMETER: (u8, u8) = (2, 4);
    pub const UNACCEPTABLE_HOLD_TIME: (u8, u8) = (2, 6);
    pub const UNSUPPORTED_CAPABILITY: (u8, u8) = (2, 7);
    pub const MALFORMED_ATTRIBUTE_LIST: (u8, u8) = (3, 1);
    pub const OPTIONAL_ATTRIBUTE_ERROR: (u8, u8) = (3, 9);
    pub const INVALID_NETWORK_FIELD: (u8, u8) = (3, 10);
    pub const HOLD_TIMER_EXPIRED: (u8, u8) = (4, 0);
    pub const UNEXPECTED_IN_OPEN_SENT: (u8, u8) = (5, 1);
    pub const UNEXPECTED_IN_OPEN_CONFIRM: (u8, u8) = (5, 2);
    pub const UNEXPECTED_IN_ESTABLISHED: (u8, u8) = (5, 3);
    pub const MAXIMUM_PREFIXES: (u8, u8) = (6, 1);
    pub const ADMINISTRATIVE_SHUTDOWN: (u8, u8) = (6, 2);
    pub const DECONFIGURED: (u8, u8) = (6, 3);
    pub const ADMINISTRATIVE_RESET: (u8, u8) = (6, 4);
    pub const CONNECTION_REJECTED: (u8, u8) = (6, 5);
    pub const CONFIGURATION_CHANGE: (u8, u8) = (6, 6);
    pub const COLLISION: (u8, u8) = (6, 7);
    pub const SEND_HOLD_TIMER_EXPIRED: (u8, u8) = (8, 0);
}

/// Returns the data of a shutdown NOTIFICATION, with as much of `text` as fits (RFC 9003 2).
pub(crate) fn shutdown_data(text: &str) -> Vec<u8> {
    let text = &text[..text.floor_char_boundary(u8::MAX.into())];
    [&[text.len() as u8], text.as_bytes()].concat()
}

impl Notification {
    pub(crate) fn new((code, subcode): (u8, u8), data: &[u8]) -> Self {
        Self {
            code,
            subcode,
            data: data.to_vec(),
        }
    }

    /// Returns the Cease that ends a session whose settings have changed (RFC 4486).
    pub fn configuration_change() -> Self {
        Self::new(kind::CONFIGURATION_CHANGE, &[])
    }

    pub(crate) fn kind(&self) -> (u8, u8) {
        (self.code, self.subcode)
    }

    /// Returns the operator's message in a shutdown or reset (RFC 9003), if it is well formed.
    fn shutdown_text(&self) -> Option<&str> {
        if ![kind::ADMINISTRATIVE_SHUTDOWN, kind::ADMINISTRATIVE_RESET].contains(&self.kind()) {
            return None;
        }
        let (&length, text) = self.data.split_first()?;
        str::from_utf8(text)
            .ok()
            .filter(|text| text.len() == usize::from(length))
    }

    fn description(&self) -> &'static str {
        match self.kind() {
            (1, 1) => "connection not synchronized",
            (1, 2) => "bad message length",
            (1, 3) => "bad message type",
            (1, _) => "message header error",
            (2, 1) => "unsupported version number",
            (2, 2) => "bad peer AS",
            (2, 3) => "bad BGP identifier",
            (2, 4) => "unsupported optional parameter",
            (2, 6) => "unacceptable hold time",
            (2, 7) => "unsupported capability",
            (2, 11) => "role mismatch",
            (2, _) => "OPEN message error",
            (3, 1) => "malformed attribute list",
            (3, 2) => "unrecognized well-known attribute",
            (3, 3) => "missing well-known attribute",
            (3, 4) => "attribute flags error",
            (3, 5) => "attribute length error",
            (3, 6) => "invalid ORIGIN attribute",
            (3, 8) => "invalid NEXT_HOP attribute",
            (3, 9) => "optional attribute error",
            (3, 10) => "invalid network field",
            (3, 11) => "malformed AS_PATH",
            (3, _) => "UPDATE message error",
            (4, _) => "hold timer expired",
            (5, 1) => "unexpected message in OpenSent",
            (5, 2) => "unexpected message in OpenConfirm",
            (5, 3) => "unexpected message in Established",
            (5, _) => "state machine error",
            (6, 1) => "maximum number of prefixes reached",
            (6, 2) => "administrative shutdown",
            (6, 3) => "peer de-configured",
            (6, 4) => "administrative reset",
            (6, 5) => "connection rejected",
            (6, 6) => "other configuration change",
            (6, 7) => "connection collision resolution",
            (6, 8) => "out of resources",
            (6, 9) => "hard reset",
            (6, 10) => "BFD down",
            (6, _) => "cease",
            (7, _) => "ROUTE-REFRESH message error",
            (8, _) => "send hold timer expired",
            _ => "unknown error",
        }
    }
}

/// Prints the codes, their meaning, and any data. Text from the neighbour is escaped.
impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_OCTETS: usize = 32;
        let ((code, subcode), data) = (self.kind(), &self.data);
        write!(f, "NOTIFICATION {code}/{subcode}, {}", self.description())?;
        match self.shutdown_text() {
            Some("") => Ok(()),
            Some(text) => write!(f, ": {text:?}"),
            None if data.is_empty() => Ok(()),
            None if data.len() > SHOWN_OCTETS => {
                write!(f, ", data {}...", hex::encode(&data[..SHOWN_OCTETS]))
            }
            None => write!(f, ", data {}", hex::encode(data)),
        }
    }
}
