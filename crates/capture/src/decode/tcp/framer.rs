//! Finds BGP messages in a stream that may start anywhere, have gaps, or not be BGP at all.

use std::sync::LazyLock;

use floodwall_bgp::Message;
use memchr::memmem::Finder;

use super::segment::PacketStamp;
use crate::decode::update::RawAttributes;
use crate::decode::wire::{HEADER, MARKER, UPDATE, message_length};

/// A callback that takes a whole message and the packet that completed it.
pub(super) type OnMessage<'a> = &'a mut dyn FnMut(&[u8], PacketStamp);

#[derive(Default)]
pub(super) struct Framer {
    buffer: Vec<u8>,
    stamp: PacketStamp,
    /// Whether the buffer is known to start at a message boundary.
    pub is_synced: bool,
    pub loss: StreamLoss,
}

/// How much of a stream could not be read.
#[derive(Clone, Copy, Default)]
pub(super) struct StreamLoss {
    /// Whether the stream had a whole message, or a header at a likely message boundary.
    pub has_bgp: bool,
    /// Octets that were not captured.
    pub missing: u64,
    /// Octets after the first header that were in no whole message.
    pub unread: u64,
}

pub(super) fn find_marker(bytes: &[u8]) -> Option<usize> {
    static FINDER: LazyLock<Finder> = LazyLock::new(|| Finder::new(&MARKER));
    FINDER.find(bytes)
}

impl Framer {
    pub fn memory(&self) -> usize {
        self.buffer.capacity()
    }

    pub fn add(&mut self, data: &[u8], stamp: PacketStamp, on_message: OnMessage) {
        self.buffer.extend(data);
        self.stamp = stamp;
        self.scan(true, on_message);
    }

    /// Records a gap of `missing` octets before the next data, if any follows.
    pub fn gap(&mut self, missing: u64, on_message: OnMessage) {
        self.scan(false, on_message);
        self.loss.missing += missing;
        self.is_synced = false;
    }

    fn scan(&mut self, more_may_come: bool, on_message: OnMessage) {
        let mut rest = &self.buffer[..];
        while !rest.is_empty() {
            // A message that ends in 0xff octets makes the next marker seem to start early.
            let length = message_length(rest).filter(|&length| self.is_synced || length < 0xff00);
            match length.map(|length| rest.split_at_checked(length)) {
                Some(Some((message, after))) if self.is_synced || is_plausible(message) => {
                    on_message(message, self.stamp);
                    (rest, self.is_synced, self.loss.has_bgp) = (after, true, true);
                    continue;
                }
                Some(None) if more_may_come => break,
                Some(None) => {
                    self.loss.has_bgp |= self.is_synced || rest.len() == self.buffer.len()
                }
                None if more_may_come && rest.len() < HEADER => break,
                _ => {}
            }
            // If there is no marker, keep the last octets, which may be the start of one.
            let tail = rest.len().saturating_sub(MARKER.len()).max(1);
            let skipped = find_marker(&rest[1..]).map_or(tail, |at| at + 1);
            if self.loss.has_bgp {
                self.loss.unread += skipped as u64;
            }
            (rest, self.is_synced) = (&rest[skipped..], false);
        }
        if rest.len() < self.buffer.len() {
            self.buffer = rest.to_vec();
        }
    }
}

/// Other protocols have runs of 0xff too, so a message found by its marker must also parse.
fn is_plausible(message: &[u8]) -> bool {
    match message[HEADER - 1] {
        UPDATE => RawAttributes::from_update(message).is_some(),
        _ => Message::decode(message).is_ok(),
    }
}
