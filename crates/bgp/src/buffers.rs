//! A connection's receive and send buffers.

use bytes::{Buf, Bytes};

use crate::MessageCounts;
use crate::wire::header::peek_header;

/// A FIFO queue of bytes that can be read as one slice.
#[derive(Debug, Default)]
pub(crate) struct ByteQueue {
    bytes: Vec<u8>,
    start: usize,
}

impl ByteQueue {
    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn consume(&mut self, count: usize) {
        self.start = self.bytes.len().min(self.start + count);
    }

    pub fn push(&mut self, bytes: &[u8]) {
        // Compacting only when at least half is consumed keeps the total cost linear.
        if self.start >= self.pending().len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        self.bytes.extend_from_slice(bytes);
    }
}

/// Messages waiting to be written: first those shared with other neighbours, then our own.
#[derive(Debug, Default)]
pub(crate) struct SendBuffer {
    shared: Bytes,
    own: ByteQueue,
    /// How many octets remain of a message that is partly written.
    unfinished: usize,
}

impl SendBuffer {
    /// Returns the bytes to write next, which are empty only if the buffer is.
    pub fn pending(&self) -> &[u8] {
        if self.shared.is_empty() {
            self.own.pending()
        } else {
            &self.shared
        }
    }

    pub fn push(&mut self, messages: &[u8]) {
        self.own.push(messages);
    }

    /// Queues `messages`, without copying them if the buffer is empty.
    pub fn push_shared(&mut self, messages: Bytes) {
        if self.pending().is_empty() {
            self.shared = messages;
        } else {
            self.push(&messages);
        }
    }

    /// Drops `count` written octets, and adds the messages that start in them to `sent`.
    pub fn consume(&mut self, count: usize, sent: &mut MessageCounts) {
        let pending = self.pending();
        let (count, mut boundary) = (count.min(pending.len()), self.unfinished);
        while boundary < count {
            let (length, is_update) = peek_header(&pending[boundary..]);
            sent.count(is_update);
            boundary += length;
        }
        self.unfinished = boundary - count;
        match self.shared.len() {
            0 => self.own.consume(count),
            // Advancing to the end would keep the allocation alive.
            all if all == count => self.shared = Bytes::new(),
            _ => self.shared.advance(count),
        }
    }

    /// Returns the unwritten rest of a partly written message.
    pub fn rest_of_message(&self) -> &[u8] {
        &self.pending()[..self.unfinished]
    }
}
