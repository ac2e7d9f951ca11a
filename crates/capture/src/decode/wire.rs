//! The BGP message header, and a reader for the big-endian fields of messages and MRT records.

use std::net::IpAddr;

use floodwall_flowspec::Nlri;

pub const MARKER: [u8; 16] = [0xff; 16];
/// The size of a BGP message header: marker, length and type.
pub const HEADER: usize = 19;
pub const OPEN: u8 = 1;
pub const UPDATE: u8 = 2;

/// Returns the length of the message at the start of `bytes`, if a valid header is there.
pub fn message_length(bytes: &[u8]) -> Option<usize> {
    let &[high, low, 1..=5] = bytes.strip_prefix(&MARKER)?.first_chunk()? else {
        return None;
    };
    Some(u16::from_be_bytes([high, low]).into()).filter(|&length| length >= HEADER)
}

/// The unread part of a record. Each method returns `None` if too little is left.
pub(super) struct FieldReader<'a>(pub &'a [u8]);

impl<'a> FieldReader<'a> {
    pub fn bytes(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub fn array<const SIZE: usize>(&mut self) -> Option<[u8; SIZE]> {
        self.bytes(SIZE)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u8_prefixed(&mut self) -> Option<&'a [u8]> {
        let length = self.u8()?;
        self.bytes(length.into())
    }

    pub fn u16_prefixed(&mut self) -> Option<&'a [u8]> {
        let length = self.u16()?;
        self.bytes(length.into())
    }

    pub fn address(&mut self, is_ipv6: bool) -> Option<IpAddr> {
        match is_ipv6 {
            true => self.array::<16>().map(IpAddr::from),
            false => self.array::<4>().map(IpAddr::from),
        }
    }

    /// Reads one NLRI, including its length octets.
    pub fn rule(&mut self) -> Option<&'a [u8]> {
        let (rule, _) = Nlri::split_first(self.0).ok()?;
        self.bytes(rule.len())
    }
}
