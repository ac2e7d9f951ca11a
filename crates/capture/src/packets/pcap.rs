//! Reads the pcap format: one file header, followed by packets.

use std::time::Duration;

use super::{ByteOrder, LinkType, PacketRecord};
use crate::input::{ReadError, RecordReader};

pub const MICROSECOND_MAGIC: u32 = 0xa1b2_c3d4;
const FILE_HEADER: usize = 24;
const PACKET_HEADER: usize = 16;

pub(super) struct Pcap {
    order: ByteOrder,
    nanoseconds_per_tick: u64,
    link: LinkType,
}

impl Pcap {
    pub fn recognizes(start: &[u8]) -> bool {
        read_magic(start).is_some()
    }

    pub fn open(input: &mut RecordReader) -> Result<Self, ReadError> {
        let (order, nanoseconds_per_tick) = read_magic(input.peek(4)?)
            .ok_or_else(|| ReadError::Unrecognised("it is not a pcap or pcapng capture".into()))?;
        input.advance(FILE_HEADER)?;
        Ok(Self {
            order,
            nanoseconds_per_tick,
            // The upper 16 bits describe the frame check sequence, and are ignored.
            link: LinkType(order.u32(input.record(), 20) as u16),
        })
    }

    #[inline]
    pub fn next(&self, input: &mut RecordReader) -> Result<Option<PacketRecord>, ReadError> {
        let Some(header) = input.header::<PACKET_HEADER>()? else {
            return Ok(None);
        };
        let field = |at| self.order.u32(&header, at);
        let end = PACKET_HEADER.saturating_add(field(8) as usize);
        input.advance(end)?;
        let fraction = u64::from(field(4)) * self.nanoseconds_per_tick;
        Ok(Some(PacketRecord {
            time: Duration::from_nanos(u64::from(field(0)) * 1_000_000_000 + fraction),
            wire_length: field(12),
            link: self.link,
            data: PACKET_HEADER..end,
        }))
    }
}

fn read_magic(start: &[u8]) -> Option<(ByteOrder, u64)> {
    let magic = start.get(..4)?;
    [ByteOrder::Little, ByteOrder::Big]
        .into_iter()
        .find_map(|order| match order.u32(magic, 0) {
            MICROSECOND_MAGIC => Some((order, 1000)),
            0xa1b2_3c4d => Some((order, 1)),
            _ => None,
        })
}
