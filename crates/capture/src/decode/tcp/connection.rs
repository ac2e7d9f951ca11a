//! Tracks both directions of a TCP connection, and the capabilities in their OPENs.

use std::net::SocketAddr;

use floodwall_bgp::Message;

use super::reassembly::Reassembler;
use super::segment::{PacketStamp, Segment};
use crate::decode::sink::{EventSink, InputPosition, MessageContext};
use crate::decode::wire::{HEADER, OPEN};
use crate::decode::{DecodeEvent, TimeAndSender};

const BGP_PORT: u16 = 179;

/// Each array has one entry for each end, which describes what that end sends.
pub(super) struct Connection {
    ends: [SocketAddr; 2],
    streams: [Option<Box<Reassembler>>; 2],
    four_octet_as: [Option<bool>; 2],
    last_packet: u64,
}

impl Connection {
    pub fn new(ends: [SocketAddr; 2]) -> Self {
        Self {
            ends,
            streams: [None, None],
            four_octet_as: [None; 2],
            last_packet: 0,
        }
    }

    pub fn memory(&self) -> usize {
        let streams = self.streams.iter().flatten();
        size_of::<Self>() + streams.map(|stream| stream.memory()).sum::<usize>()
    }

    /// When memory runs short, the connection with the lowest priority is dropped first.
    pub fn priority(&self) -> (bool, u64) {
        let has_bgp = self.streams.iter().flatten().any(|one| one.has_marker);
        (has_bgp, self.last_packet)
    }

    pub fn add(&mut self, segment: &Segment, sink: &mut EventSink) {
        self.last_packet = segment.stamp.number;
        let side = usize::from(segment.from != self.ends[0]);
        if let (Some(number), Some(other)) = (segment.acknowledged, &mut self.streams[1 - side]) {
            let mut on_message = handler(self.ends, 1 - side, &mut self.four_octet_as, sink);
            other.acknowledge(number, &mut on_message);
        }
        if (self.streams[side].as_ref()).is_some_and(|stream| !stream.is_continued_by(segment)) {
            self.finish_side(side, sink);
            self.four_octet_as[side] = None;
        }
        let start = || Box::new(Reassembler::at(segment.sequence));
        let stream = self.streams[side].get_or_insert_with(start);
        let mut on_message = handler(self.ends, side, &mut self.four_octet_as, sink);
        stream.add(segment, &mut on_message);
    }

    pub fn finish(mut self, sink: &mut EventSink) {
        (0..2).for_each(|side| self.finish_side(side, sink));
    }

    fn finish_side(&mut self, side: usize, sink: &mut EventSink) {
        let Some(stream) = self.streams[side].take() else {
            return;
        };
        let (from, to) = (self.ends[side], self.ends[1 - side]);
        let offers = &mut self.four_octet_as;
        let loss = stream.finish(&mut handler(self.ends, side, offers, sink));
        let is_bgp = loss.has_bgp || from.port() == BGP_PORT || to.port() == BGP_PORT;
        let what = match (loss.missing, loss.unread) {
            (0, 0) => return,
            (0, unread) => format!("{unread} octets are not part of a whole message"),
            (missing, _) => format!("{missing} octets are not in the capture"),
        };
        if is_bgp {
            let note = format!("from {from} to {to}, {what}, so rules may be missing");
            sink.emit(DecodeEvent::Note(note));
        }
    }
}

/// Returns the handler for the messages that one side sends.
fn handler(
    ends: [SocketAddr; 2],
    side: usize,
    offers: &mut [Option<bool>; 2],
    sink: &mut EventSink,
) -> impl FnMut(&[u8], PacketStamp) {
    move |message, PacketStamp { number, time }| {
        if message[HEADER - 1] == OPEN
            && let Ok((Message::Open(open), _)) = Message::decode(message)
        {
            offers[side] = Some(open.four_octet_as);
        }
        let from = Some(ends[side].ip());
        let seen = Some(TimeAndSender { time, from });
        let mut context = MessageContext::at(InputPosition("packet", number), seen);
        context.four_octet_as = match offers {
            [Some(false), _] | [_, Some(false)] => Some(false),
            [Some(true), Some(true)] => Some(true),
            _ => None,
        };
        sink.message(message, context);
    }
}
