//! Packet captures of UDP traffic to one victim.

use std::time::Duration;

use floodwall_capture::CapturedPacket;
use floodwall_capture::{CaptureWriter, LinkType};

/// Returns a pcap of 1,000 packets to 192.0.2.1, at `rate` a second, each cut after its UDP header.
/// `kind` maps a packet's number to its source port and length.
pub fn udp_to_victim(rate: u64, kind: impl Fn(u64) -> (u16, u16)) -> Vec<u8> {
    let mut writer = CaptureWriter::new(Vec::new()).unwrap();
    for number in 0..1000 {
        let ((port, length), source, to) = (kind(number), number * 4_000_037, 4000 + number);
        let text = format!(
            "4500{length:04x}0000000040110000{source:08x}c0000201{port:04x}{to:04x}00000000"
        );
        let packet = CapturedPacket {
            time: Duration::from_micros(number * 1_000_000 / rate),
            wire_length: length.into(),
            link: LinkType::RAW,
            data: &hex::decode(text).unwrap(),
        };
        writer.write(&packet).unwrap();
    }
    writer.finish().unwrap()
}

/// Returns a pcap of normal traffic, in which one packet in ten is a small NTP reply.
pub fn normal_traffic() -> Vec<u8> {
    udp_to_victim(100, |number| (123 + number as u16 % 10, 76))
}
