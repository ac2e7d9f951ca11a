//! Tests of `explain`, `replay` and `suggest` on generated packets and captures.

mod counts;
mod dependence;
mod explain;
mod suggest;

use std::time::Duration;

use etherparse::PacketBuilder;
use floodwall_analysis::RuleSet;
use floodwall_capture::{CaptureWriter, CapturedPacket, LinkType};
use floodwall_syntax::Vocabulary;

const VICTIM: [u8; 4] = [192, 0, 2, 1];
const CLIENT: [u8; 4] = [198, 51, 100, 7];

fn rule_set_with(vocabulary: Vocabulary, text: &str) -> RuleSet {
    let reading = floodwall_dialects::read_file(&vocabulary, text.as_bytes(), None).unwrap();
    let rules = reading.rules.into_iter().map(|one| (one.line, one.rule));
    RuleSet::from_file(None, rules, vocabulary)
}

fn rule_set(text: &str) -> RuleSet {
    rule_set_with(Vocabulary::default(), text)
}

/// Returns a vocabulary that declares `kind`, the first octet of the payload.
fn with_kind() -> Vocabulary {
    let kind = floodwall_flowspec::DeclaredComponent {
        code: 200,
        name: "kind".into(),
        anchor: floodwall_flowspec::Anchor::Payload,
        offset: 0,
        size: 1,
    };
    Vocabulary {
        declared: vec![kind],
    }
}

/// Builds a UDP packet to the victim, whose payload octets are all 7.
fn udp(source: [u8; 4], ports: (u16, u16), length: usize) -> Vec<u8> {
    let (mut packet, headers) = (Vec::new(), PacketBuilder::ipv4(source, VICTIM, 64));
    let headers = headers.udp(ports.0, ports.1);
    headers.write(&mut packet, &vec![7; length - 28]).unwrap();
    packet
}

fn tcp(source: [u8; 4], ports: (u16, u16), flags: u8, length: usize) -> Vec<u8> {
    let (mut packet, headers) = (Vec::new(), PacketBuilder::ipv4(source, VICTIM, 64));
    let headers = headers.tcp(ports.0, ports.1, 1, 1000);
    headers.write(&mut packet, &vec![0; length - 40]).unwrap();
    packet[33] = flags;
    packet
}

fn captured_at(microseconds: u64, data: &[u8]) -> CapturedPacket<'_> {
    CapturedPacket {
        time: Duration::from_secs(1_700_000_000) + Duration::from_micros(microseconds),
        wire_length: data.len() as u32,
        link: LinkType::RAW,
        data,
    }
}

/// Builds a capture of `count` packets at `rate` a second.
fn capture(count: u64, rate: u64, mut packet: impl FnMut(u64) -> Vec<u8>) -> Vec<u8> {
    let mut writer = CaptureWriter::new(Vec::new()).unwrap();
    for number in 0..count {
        (writer.write(&captured_at(number * 1_000_000 / rate, &packet(number)))).unwrap();
    }
    writer.finish().unwrap()
}
