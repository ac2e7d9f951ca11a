//! Extracts the TCP segment from a captured packet.

use std::net::SocketAddr;
use std::time::Duration;

use etherparse::{IpNumber, LaxIpSlice, TcpSlice};

use crate::CapturedPacket;

/// A packet's number in the capture, and its time.
#[derive(Clone, Copy, Default)]
pub(super) struct PacketStamp {
    pub number: u64,
    pub time: Duration,
}

pub(super) struct Segment<'a> {
    pub stamp: PacketStamp,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub is_syn: bool,
    /// The sequence number of the first octet of data.
    pub sequence: u32,
    pub acknowledged: Option<u32>,
    /// The part of the payload that was saved.
    pub data: &'a [u8],
    /// The number of payload octets that the snap length cut off.
    pub unsaved: usize,
}

impl<'a> Segment<'a> {
    /// Skips fragments, which then show as a gap, and resets, whose sequence numbers are arbitrary.
    pub fn parse(packet: &CapturedPacket<'a>, stamp: PacketStamp) -> Option<Self> {
        let bytes = packet.ip()?;
        let (ip, _) = LaxIpSlice::from_slice(bytes).ok()?;
        let payload = ip.payload();
        if payload.ip_number != IpNumber::TCP || payload.fragmented {
            return None;
        }
        let tcp = TcpSlice::from_slice(payload.payload).ok();
        let tcp = tcp.filter(|tcp| !tcp.rst())?;
        let length = match &ip {
            LaxIpSlice::Ipv4(ip) => usize::from(ip.header().total_len()),
            LaxIpSlice::Ipv6(ip) => usize::from(ip.header().payload_length()) + 40,
        };
        Some(Self {
            stamp,
            from: SocketAddr::new(ip.source_addr(), tcp.source_port()),
            to: SocketAddr::new(ip.destination_addr(), tcp.destination_port()),
            is_syn: tcp.syn(),
            sequence: tcp.sequence_number().wrapping_add(tcp.syn().into()),
            acknowledged: tcp.ack().then(|| tcp.acknowledgment_number()),
            data: tcp.payload(),
            unsaved: length.saturating_sub(bytes.len()),
        })
    }
}
