//! Reads the pcapng format: blocks in sections, each with its own byte order and interfaces.

use std::time::Duration;

use super::{ByteOrder, LinkType, PacketRecord};
use crate::input::{ReadError, RecordReader};

pub const SECTION: u32 = 0x0a0d_0d0a;
pub const INTERFACE: u32 = 1;
const OLD_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
pub const PACKET: u32 = 6;

pub const RESOLUTION_OPTION: u16 = 9;
const OFFSET_OPTION: u16 = 14;

/// The size of a block with no body: its type, and its length at both ends.
const EMPTY_BLOCK: usize = 12;
const MAX_INTERFACES: usize = 1 << 16;
const NANOSECONDS: u64 = 1_000_000_000;

#[derive(Default)]
pub(super) struct Pcapng {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    last_time: Duration,
}

struct Interface {
    link: LinkType,
    snap_length: u32,
    ticks_per_second: u64,
    offset_seconds: i64,
}

impl Pcapng {
    pub fn recognizes(start: &[u8]) -> bool {
        start.starts_with(&SECTION.to_be_bytes())
    }

    #[inline]
    pub fn next(&mut self, input: &mut RecordReader) -> Result<Option<PacketRecord>, ReadError> {
        while let Some(header) = input.header::<EMPTY_BLOCK>()? {
            let kind = self.order.u32(&header, 0);
            if kind == SECTION {
                self.interfaces.clear();
                self.order = match header[8..] {
                    [0x1a, 0x2b, 0x3c, 0x4d] => ByteOrder::Big,
                    [0x4d, 0x3c, 0x2b, 0x1a] => ByteOrder::Little,
                    _ => return Err(input.damaged("a section has no byte order")),
                };
            }
            let length = self.order.u32(&header, 4) as usize;
            if length < EMPTY_BLOCK {
                return Err(input.damaged("a block is shorter than its header"));
            }
            input.advance(length)?;
            let (block, trailer) = input.record().split_at(length - 4);
            if trailer != &header[4..8] {
                return Err(input.damaged("a block's two lengths differ"));
            }
            match self.read_block(kind, block) {
                Ok(None) => {}
                Ok(packet) => return Ok(packet),
                Err(reason) => return Err(input.damaged(reason)),
            }
        }
        Ok(None)
    }

    #[inline]
    fn read_block(
        &mut self,
        kind: u32,
        block: &[u8],
    ) -> Result<Option<PacketRecord>, &'static str> {
        let order = self.order;
        let interface = |id: u32| {
            let known = self.interfaces.get(id as usize);
            known.ok_or("a packet is from an interface that was not described")
        };
        let (interface, wire_length, start, saved) = match (kind, block.len()) {
            (PACKET | OLD_PACKET, 28..) => {
                let interface = interface(match kind {
                    PACKET => order.u32(block, 8),
                    _ => order.u16(block, 8).into(),
                })?;
                let ticks = u64::from(order.u32(block, 12)) << 32 | u64::from(order.u32(block, 16));
                self.last_time = interface.time(ticks);
                (interface, order.u32(block, 24), 28, order.u32(block, 20))
            }
            (SIMPLE_PACKET, 12..) => {
                let (interface, length) = (interface(0)?, order.u32(block, 8));
                (interface, length, 12, length.min(interface.snap_length))
            }
            (INTERFACE, 16..) if self.interfaces.len() == MAX_INTERFACES => {
                return Err("there are more than 65,536 interfaces");
            }
            (INTERFACE, 16..) => {
                self.interfaces.push(Interface::read(order, block)?);
                return Ok(None);
            }
            (PACKET | OLD_PACKET | SIMPLE_PACKET | INTERFACE, _) => {
                return Err("a block is too short for its type");
            }
            _ => return Ok(None),
        };
        if saved as usize > block.len() - start {
            return Err("a packet is longer than its block");
        }
        Ok(Some(PacketRecord {
            time: self.last_time,
            wire_length,
            link: interface.link,
            data: start..start + saved as usize,
        }))
    }
}

impl Interface {
    fn read(order: ByteOrder, block: &[u8]) -> Result<Self, &'static str> {
        let mut interface = Self {
            link: LinkType(order.u16(block, 8)),
            snap_length: match order.u32(block, 12) {
                0 => u32::MAX,
                length => length,
            },
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        let mut options = &block[16..];
        while let Some((head, rest)) = options.split_first_chunk::<4>() {
            let length = usize::from(order.u16(head, 2));
            match (order.u16(head, 0), rest.get(..length)) {
                (RESOLUTION_OPTION, Some(&[resolution])) => {
                    let base: u64 = if resolution < 0x80 { 10 } else { 2 };
                    interface.ticks_per_second = (base.checked_pow((resolution & 0x7f).into()))
                        .ok_or("an interface's clock is impossibly fine")?;
                }
                (OFFSET_OPTION, Some(value)) if length == 8 => {
                    interface.offset_seconds = i64::from_le_bytes(order.le_bytes(value, 0));
                }
                _ => {}
            }
            options = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(interface)
    }

    #[inline]
    fn time(&self, ticks: u64) -> Duration {
        // The two common resolutions avoid a slow division by a variable.
        let time = match self.ticks_per_second {
            1_000_000 => Duration::from_micros(ticks),
            NANOSECONDS => Duration::from_nanos(ticks),
            rate => {
                let part = u128::from(ticks % rate) * u128::from(NANOSECONDS) / u128::from(rate);
                Duration::new(ticks / rate, part as u32)
            }
        };
        let seconds = time.as_secs().saturating_add_signed(self.offset_seconds);
        Duration::new(seconds, time.subsec_nanos())
    }
}
