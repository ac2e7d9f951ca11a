//! Reassembles the BGP sessions in a capture, on any port, in bounded memory.

mod connection;
mod framer;
mod reassembly;
mod segment;

use std::collections::BTreeSet;
use std::net::SocketAddr;

use foldhash::HashMap;

use super::DecodeEvent;
use super::sink::EventSink;
use crate::{Capture, ReadError};
use connection::Connection;
use segment::{PacketStamp, Segment};

/// The memory limit for all connections together, not counting their containers' spare capacity.
const MAX_MEMORY: usize = 64 << 20;

pub(super) fn read(mut capture: Capture, sink: &mut EventSink) -> Result<(), ReadError> {
    let (mut connections, mut unknown_links) = (Connections::default(), BTreeSet::new());
    let mut number = 0;
    let end = loop {
        let packet = match capture.next_packet() {
            Ok(Some(packet)) if !sink.is_stopped => packet,
            other => break other.map(drop),
        };
        number += 1;
        let time = packet.time;
        if let Some(segment) = Segment::parse(&packet, PacketStamp { number, time }) {
            connections.add(&segment, sink);
        } else if !packet.link.is_known() && unknown_links.insert(packet.link) {
            let note = format!("packets of link type {} cannot be read", packet.link.0);
            sink.emit(DecodeEvent::Note(note));
        }
    };
    connections.shrink_to(0, sink);
    end
}

#[derive(Default)]
struct Connections {
    by_ends: HashMap<[SocketAddr; 2], Connection>,
    memory: usize,
}

impl Connections {
    fn add(&mut self, segment: &Segment, sink: &mut EventSink) {
        let mut ends = [segment.from, segment.to];
        ends.sort();
        let connection = self.by_ends.entry(ends).or_insert_with(|| {
            let connection = Connection::new(ends);
            self.memory += connection.memory();
            connection
        });
        self.memory -= connection.memory();
        connection.add(segment, sink);
        self.memory += connection.memory();
        if self.memory > MAX_MEMORY {
            self.shrink_to(MAX_MEMORY / 2, sink);
        }
    }

    /// Ends the longest-idle connections, those with BGP last so that a flood cannot evict them.
    fn shrink_to(&mut self, memory: usize, sink: &mut EventSink) {
        let ranked = self
            .by_ends
            .iter()
            .map(|(ends, one)| (one.priority(), *ends));
        let mut ranked = Vec::from_iter(ranked);
        ranked.sort_unstable();
        for (_, ends) in ranked {
            if self.memory > memory
                && let Some(connection) = self.by_ends.remove(&ends)
            {
                self.memory -= connection.memory();
                connection.finish(sink);
            }
        }
    }
}
