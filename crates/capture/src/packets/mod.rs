//! Reads and writes packet captures: pcap and pcapng.
//!
//! The readers check only what they need to find a packet. Real captures have packets longer than
//! their snap length, times out of range and odd options, which stop stricter readers.

mod link;
mod pcap;
mod pcapng;
mod writer;

use std::io::Read;
use std::ops::Range;
use std::time::Duration;

use crate::input::{ReadError, RecordReader};
pub use link::LinkType;
use pcap::Pcap;
use pcapng::Pcapng;
pub use writer::CaptureWriter;

/// Reads a pcap or pcapng stream in either byte order, optionally compressed with gzip.
pub struct Capture<'r> {
    input: RecordReader<'r>,
    format: FileFormat,
}

enum FileFormat {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

/// A packet, borrowed from its [`Capture`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CapturedPacket<'a> {
    /// The time since 1970. A packet saved without a time gets that of the previous packet.
    pub time: Duration,
    /// The packet's length on the link. Never less than the length of `data`.
    pub wire_length: u32,
    /// The kind of header that `data` starts with.
    pub link: LinkType,
    /// The part of the packet that was saved.
    pub data: &'a [u8],
}

/// A [`CapturedPacket`] whose data is a range of the current record.
struct PacketRecord {
    time: Duration,
    wire_length: u32,
    link: LinkType,
    data: Range<usize>,
}

impl<'r> Capture<'r> {
    /// Reads the capture's header. `reader` needs no buffering.
    pub fn open(reader: impl Read + Send + 'r) -> Result<Self, ReadError> {
        Self::from_records(RecordReader::open(reader)?)
    }

    pub(crate) fn recognizes(start: &[u8]) -> bool {
        Pcap::recognizes(start) || Pcapng::recognizes(start)
    }

    pub(crate) fn from_records(mut input: RecordReader<'r>) -> Result<Self, ReadError> {
        let format = if Pcapng::recognizes(input.peek(4)?) {
            FileFormat::Pcapng(Pcapng::default())
        } else {
            FileFormat::Pcap(Pcap::open(&mut input)?)
        };
        Ok(Self { input, format })
    }

    /// Returns the next packet, or `None` at the end. Nothing can be read after an error.
    #[inline]
    pub fn next_packet(&mut self) -> Result<Option<CapturedPacket<'_>>, ReadError> {
        let record = match &mut self.format {
            FileFormat::Pcap(pcap) => pcap.next(&mut self.input)?,
            FileFormat::Pcapng(pcapng) => pcapng.next(&mut self.input)?,
        };
        Ok(record.map(|record| CapturedPacket {
            time: record.time,
            wire_length: record.wire_length.max(record.data.len() as u32),
            link: record.link,
            data: &self.input.record()[record.data],
        }))
    }
}

impl<'a> CapturedPacket<'a> {
    /// Returns the packet from its IP header on, if it is IP and its link type [is
    /// known](LinkType::is_known). A short snap length may have left only the first octet.
    #[inline]
    pub fn ip(&self) -> Option<&'a [u8]> {
        self.link.ip(self.data)
    }
}

/// The byte order of a file. Its methods panic if they read past the end of `bytes`.
#[derive(Clone, Copy, Default)]
enum ByteOrder {
    #[default]
    Little,
    Big,
}

impl ByteOrder {
    #[inline]
    fn le_bytes<const SIZE: usize>(self, bytes: &[u8], at: usize) -> [u8; SIZE] {
        let mut octets = [0; SIZE];
        octets.copy_from_slice(&bytes[at..at + SIZE]);
        if let Self::Big = self {
            octets.reverse();
        }
        octets
    }

    fn u16(self, bytes: &[u8], at: usize) -> u16 {
        u16::from_le_bytes(self.le_bytes(bytes, at))
    }

    #[inline]
    fn u32(self, bytes: &[u8], at: usize) -> u32 {
        u32::from_le_bytes(self.le_bytes(bytes, at))
    }
}
