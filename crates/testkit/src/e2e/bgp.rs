//! BGP message framing (RFC 4271 4.1), written apart from the codec under test.

use std::io::{self, Read};

/// The type of an OPEN message.
pub const OPEN: u8 = 1;
/// The type of an UPDATE message.
pub const UPDATE: u8 = 2;
/// The type of a KEEPALIVE message.
pub const KEEPALIVE: u8 = 4;
pub(super) const NOTIFICATION: u8 = 3;
pub(super) const ROUTE_REFRESH: u8 = 5;

const HEADER: usize = 19;

/// Returns a whole message of this type.
pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    let length = ((HEADER + body.len()) as u16).to_be_bytes();
    [&[0xff; 16][..], &length, &[kind], body].concat()
}

/// Reads the next message's body into `body`, and returns its type.
pub fn read_message(stream: &mut impl Read, body: &mut Vec<u8>) -> io::Result<u8> {
    let mut header = [0; HEADER];
    stream.read_exact(&mut header)?;
    let [.., high, low, kind] = header;
    body.resize(usize::from(u16::from_be_bytes([high, low])) - HEADER, 0);
    stream.read_exact(body).map(|()| kind)
}
