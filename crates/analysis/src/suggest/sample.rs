//! A uniform random sample of a capture's IP packets (reservoir sampling), in constant memory.

use floodwall_capture::{Capture, ReadError};
use floodwall_detect::Traffic;
use floodwall_flowspec::{Frame, Packet};

use crate::replay::{CaptureClock, saved_ip};

const SIZE: usize = 20_000;

pub struct PacketSample {
    /// Each sampled packet, with the second of the capture in which it arrived.
    pub packets: Vec<(u64, Packet)>,
    /// How many of the capture's packets each sampled packet represents.
    pub scale: f64,
    pub seconds: f64,
}

impl PacketSample {
    pub fn traffic(&self) -> Traffic {
        Traffic {
            packets: self.packets.iter().map(|entry| entry.1).collect(),
            weight: self.scale as f32,
            seconds: self.seconds,
        }
    }

    /// Samples a capture. If it is cut off or damaged, that is an error only before any IP packet.
    pub fn read(mut capture: Capture) -> Result<Self, ReadError> {
        let (mut packets, mut seen, mut clock) = (Vec::new(), 0, CaptureClock::default());
        let mut random = fastrand::Rng::with_seed(1);
        loop {
            let captured = match capture.next_packet() {
                Ok(Some(captured)) => captured,
                Err(error) if packets.is_empty() => return Err(error),
                Ok(None) | Err(_) => break,
            };
            clock.advance(captured.time);
            let (ip, unsaved) = saved_ip(&captured);
            if let Frame::Ip(packet) = Frame::from_ip(ip, unsaved) {
                let entry = (clock.elapsed().as_secs(), packet);
                seen += 1;
                if packets.len() < SIZE {
                    packets.push(entry);
                } else if let Some(slot) = packets.get_mut(random.usize(..seen)) {
                    *slot = entry;
                }
            }
        }
        Ok(Self {
            scale: seen as f64 / packets.len().max(1) as f64,
            seconds: clock.elapsed().as_secs_f64(),
            packets,
        })
    }
}
