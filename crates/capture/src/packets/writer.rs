//! Writes captures as pcapng, which can mix link types, or as pcap. Both are little-endian.

use std::io::{self, Write};

use foldhash::HashMap;

use super::pcap::MICROSECOND_MAGIC;
use super::pcapng::{INTERFACE, PACKET, RESOLUTION_OPTION, SECTION};
use super::{CapturedPacket, LinkType};

/// A pcapng section header: the byte-order magic, version 1.0, and an unknown length.
const SECTION_FIELDS: [u32; 4] = [0x1a2b_3c4d, 1, u32::MAX, u32::MAX];
const PCAP_VERSION: u32 = 2 | 4 << 16;
const PCAP_SNAP_LENGTH: u32 = 65_535;

/// Writes a capture. It does no buffering of its own.
pub struct CaptureWriter<W> {
    out: W,
    format: OutputFormat,
}

enum OutputFormat {
    Pcap(LinkType),
    /// With the interface number of each link type seen so far.
    Pcapng(HashMap<LinkType, u32>),
}

impl<W: Write> CaptureWriter<W> {
    /// Starts a pcapng capture, with times in nanoseconds.
    pub fn new(mut out: W) -> io::Result<Self> {
        write_block(&mut out, SECTION, &SECTION_FIELDS, &[])?;
        let format = OutputFormat::Pcapng(HashMap::default());
        Ok(Self { out, format })
    }

    /// Starts a pcap capture of one link type, with times in microseconds.
    pub fn pcap(mut out: W, link: LinkType) -> io::Result<Self> {
        write_words(&mut out, &[MICROSECOND_MAGIC, PCAP_VERSION, 0, 0])?;
        write_words(&mut out, &[PCAP_SNAP_LENGTH, link.0.into()])?;
        let format = OutputFormat::Pcap(link);
        Ok(Self { out, format })
    }

    /// Adds a packet. Pcap refuses another link type, over 65,535 octets, or a time after 2106.
    pub fn write(&mut self, packet: &CapturedPacket) -> io::Result<()> {
        let (out, saved, length) = (&mut self.out, packet.data.len() as u32, packet.wire_length);
        match &mut self.format {
            OutputFormat::Pcap(link) => {
                let seconds = (u32::try_from(packet.time.as_secs()).ok())
                    .filter(|_| packet.link == *link && saved <= PCAP_SNAP_LENGTH)
                    .ok_or_else(|| io::Error::other("a packet does not fit the pcap format"))?;
                write_words(out, &[seconds, packet.time.subsec_micros(), saved, length])?;
                out.write_all(packet.data)
            }
            OutputFormat::Pcapng(interfaces) => {
                let next = interfaces.len() as u32;
                let interface = *interfaces.entry(packet.link).or_insert(next);
                if interface == next {
                    write_interface(out, packet.link)?;
                }
                let time = u64::try_from(packet.time.as_nanos()).unwrap_or(u64::MAX);
                let fields = [interface, (time >> 32) as u32, time as u32, saved, length];
                write_block(out, PACKET, &fields, packet.data)
            }
        }
    }

    /// Ends the capture, and flushes it.
    pub fn finish(mut self) -> io::Result<W> {
        // libpcap will not open a pcapng file that describes no interface.
        if matches!(&self.format, OutputFormat::Pcapng(interfaces) if interfaces.is_empty()) {
            write_interface(&mut self.out, LinkType::ETHERNET)?;
        }
        self.out.flush()?;
        Ok(self.out)
    }
}

/// Describes an interface with no snap length and a one-octet option: times are in 10^-9 seconds.
fn write_interface(out: &mut impl Write, link: LinkType) -> io::Result<()> {
    let option = u32::from(RESOLUTION_OPTION) | 1 << 16;
    write_block(out, INTERFACE, &[link.0.into(), 0, option, 9, 0], &[])
}

fn write_block(out: &mut impl Write, kind: u32, fields: &[u32], data: &[u8]) -> io::Result<()> {
    let padded = data.len().next_multiple_of(4);
    let length = (12 + 4 * fields.len() + padded) as u32;
    write_words(out, &[kind, length])?;
    write_words(out, fields)?;
    out.write_all(data)?;
    out.write_all(&[0; 3][..padded - data.len()])?;
    write_words(out, &[length])
}

fn write_words(out: &mut impl Write, words: &[u32]) -> io::Result<()> {
    (words.iter()).try_for_each(|word| out.write_all(&word.to_le_bytes()))
}
