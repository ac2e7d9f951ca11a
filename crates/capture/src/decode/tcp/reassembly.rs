//! Puts the segments of one direction of a TCP connection in order.

use std::collections::BTreeMap;
use std::time::Duration;

use super::framer::{Framer, OnMessage, StreamLoss, find_marker};
use super::segment::{PacketStamp, Segment};

/// When more than this many bytes wait behind a gap, the gap is treated as permanent.
const MAX_HELD: usize = 8 << 20;
/// A segment this far from the others belongs to a later connection between the same ports.
const MAX_JUMP: u64 = 256 << 20;
/// How long a stream with no SYN waits for segments that come before the first one captured.
const REORDER_WAIT: Duration = Duration::from_secs(1);

/// Positions in the stream are offsets from the sequence number `origin`, and do not wrap around.
#[derive(Default)]
pub(super) struct Reassembler {
    origin: u32,
    /// The offset of the first octet, if the SYN was seen.
    start: Option<i64>,
    /// The offset that the framer needs next. `None` while earlier data may still arrive.
    next: Option<i64>,
    /// The highest offset that the sender is known to have reached.
    end: i64,
    held: BTreeMap<i64, HeldSegment>,
    held_memory: usize,
    /// Whether any segment, in order or not, contained a BGP marker.
    pub has_marker: bool,
    framer: Framer,
}

/// A segment that arrived out of order.
struct HeldSegment {
    stamp: PacketStamp,
    data: Box<[u8]>,
    unsaved: usize,
}

impl HeldSegment {
    fn memory(&self) -> usize {
        2 * size_of::<Self>() + self.data.len()
    }
}

impl Reassembler {
    pub fn at(origin: u32) -> Self {
        Self {
            origin,
            ..Self::default()
        }
    }

    pub fn memory(&self) -> usize {
        // A `BTreeMap` allocates room for about a dozen entries at a time.
        let tree = 12 * size_of::<HeldSegment>() * usize::from(!self.held.is_empty());
        size_of::<Self>() + tree + self.held_memory + self.framer.memory()
    }

    fn offset(&self, sequence: u32) -> i64 {
        let end = self.origin.wrapping_add(self.end as u32);
        self.end + i64::from(sequence.wrapping_sub(end) as i32)
    }

    pub fn is_continued_by(&self, segment: &Segment) -> bool {
        let offset = self.offset(segment.sequence);
        let fits = match (segment.is_syn, self.start) {
            (false, _) => true,
            (true, Some(start)) => offset == start,
            (true, None) => self.next.is_none() && (-(MAX_HELD as i64)..=0).contains(&offset),
        };
        fits && offset.abs_diff(self.end) <= MAX_JUMP
    }

    pub fn add(&mut self, segment: &Segment, out: OnMessage) {
        let (offset, stamp) = (self.offset(segment.sequence), segment.stamp);
        let length = segment.data.len() + segment.unsaved;
        self.end = self.end.max(offset + length as i64);
        self.has_marker = self.has_marker || find_marker(segment.data).is_some();
        if segment.is_syn && self.start.is_none() {
            (self.start, self.next) = (Some(offset), Some(offset));
            self.framer.is_synced = true;
        }
        if length > 0 && self.next.is_some_and(|next| offset <= next) {
            self.deliver(offset, segment.data, segment.unsaved, stamp, out);
        } else if length > 0 {
            self.hold(offset, segment);
        }
        self.release(out, |stream, _, first| {
            let has_settled = stamp.time.saturating_sub(first.stamp.time) >= REORDER_WAIT;
            stream.held_memory > MAX_HELD || stream.next.is_none() && has_settled
        });
    }

    /// Stops waiting for data before `number`: it was acknowledged, so it will not be sent again.
    pub fn acknowledge(&mut self, number: u32, out: OnMessage) {
        let received = self.offset(number);
        self.release(out, |_, offset, _| offset < received);
    }

    pub fn finish(mut self, out: OnMessage) -> StreamLoss {
        self.release(out, |_, _, _| true);
        // A FIN uses one sequence number, so a difference of 1 is not a gap.
        let unseen = self.next.map_or(0, |next| self.end - next);
        let missing = if unseen > 1 { unseen as u64 } else { 0 };
        self.framer.gap(missing, out);
        self.framer.loss
    }

    fn hold(&mut self, offset: i64, segment: &Segment) {
        let is_longer = |held: &HeldSegment| held.data.len() < segment.data.len();
        if self.held.get(&offset).is_none_or(is_longer) {
            let held = HeldSegment {
                stamp: segment.stamp,
                data: segment.data.into(),
                unsaved: segment.unsaved,
            };
            self.held_memory += held.memory();
            let shorter = self.held.insert(offset, held);
            self.held_memory -= shorter.map_or(0, |held| held.memory());
        }
    }

    /// Delivers the held segments that are next in order or overdue.
    fn release(&mut self, out: OnMessage, is_overdue: impl Fn(&Self, i64, &HeldSegment) -> bool) {
        while let Some((&offset, first)) = self.held.first_key_value()
            && (self.next.is_some_and(|next| offset <= next) || is_overdue(self, offset, first))
            && let Some(held) = self.held.remove(&offset)
        {
            self.held_memory -= held.memory();
            self.deliver(offset, &held.data, held.unsaved, held.stamp, out);
        }
    }

    fn deliver(
        &mut self,
        offset: i64,
        data: &[u8],
        unsaved: usize,
        stamp: PacketStamp,
        out: OnMessage,
    ) {
        let mut next = self.next.unwrap_or(offset);
        if offset > next {
            self.framer.gap(offset.abs_diff(next), out);
            next = offset;
        }
        if let Some(new @ [_, ..]) = data.get(next.abs_diff(offset) as usize..) {
            self.framer.add(new, stamp, out);
            next += new.len() as i64;
        }
        let end = offset + (data.len() + unsaved) as i64;
        if end > next {
            self.framer.gap(end.abs_diff(next), out);
        }
        self.next = Some(next.max(end));
    }
}
