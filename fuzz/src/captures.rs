//! Fuzzes the readers of captures, MRT dumps and pasted hex.

use std::io::Read;
use std::ops::ControlFlow;

use floodwall_capture::{Capture, CaptureWriter, DecodeEvent, Decoder, LinkType, parse_hex};
use floodwall_flowspec::{Family, Nlri};
use floodwall_testkit::captures::files::{
    self, BUILDERS, CLIENT, MICROSECONDS, SERVER, ShortReads, TcpSender,
};
use floodwall_testkit::captures::messages::{self, mrt_record as record};

use crate::oracles::assert_printable;

pub fn check(input: &[u8]) {
    let (rules, is_whole) = decode(input);
    // How much comes out of a damaged gzip stream depends on the size of the reads.
    if is_whole || !input.starts_with(&[0x1f, 0x8b]) {
        assert_eq!(decode(ShortReads(input, 7)), (rules, is_whole));
    }
    assert_packets_can_be_saved(input);
    if let Ok(Ok(octets)) = str::from_utf8(input).map(parse_hex) {
        assert_eq!(parse_hex(&hex::encode(&octets)).ok(), Some(octets));
    }
}

/// Returns the rules, and whether the file was read to its end.
fn decode(file: impl Read + Send) -> (Vec<Nlri>, bool) {
    let decoder = Decoder {
        family: Family::Flow4,
        extensions: Default::default(),
    };
    let (mut rules, mut has_remarks) = (Vec::new(), false);
    let read = decoder.read(file, |event| {
        match event {
            DecodeEvent::BareNlri(nlri)
            | DecodeEvent::Announced(nlri, ..)
            | DecodeEvent::Withdrawn(nlri, _) => {
                rules.push(nlri.clone());
            }
            DecodeEvent::Malformed(text) | DecodeEvent::Note(text) => {
                assert_printable(text);
                has_remarks = true;
            }
        }
        ControlFlow::Continue(())
    });
    match &read {
        Ok(()) => assert!(has_remarks || !rules.is_empty(), "nothing was said"),
        Err(error) => assert_printable(error),
    }
    (rules, read.is_ok())
}

/// Asserts that the packets read from `file` can be written to a capture and read back unchanged.
fn assert_packets_can_be_saved(file: &[u8]) {
    let copy = |file: &[u8]| {
        let mut capture = Capture::open(file).ok()?;
        let (mut writer, mut packets) = (CaptureWriter::new(Vec::new()).unwrap(), Vec::new());
        while let Ok(Some(packet)) = capture.next_packet() {
            assert!(packet.ip().is_none_or(|ip| packet.data.ends_with(ip)));
            assert!(packet.data.len() <= packet.wire_length as usize);
            writer.write(&packet).unwrap();
            let time = packet.time.as_nanos().min(u64::MAX.into());
            packets.push((time, packet.link, packet.wire_length, packet.data.to_vec()));
        }
        Some((packets, writer.finish().unwrap()))
    };
    if let Some((packets, saved)) = copy(file) {
        assert_eq!(copy(&saved).unwrap().0, packets);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let stream = [
        messages::open(true),
        messages::announcement(1),
        messages::withdrawal(&messages::rule(1)),
    ]
    .concat();
    let mut seeds = dumps();
    for ipv6 in [false, true] {
        let [client, server] = [CLIENT, SERVER].map(|sender| TcpSender { ipv6, ..sender });
        let mut packets = vec![client.syn(), server.data(0, &messages::open(false))];
        packets.extend(client.segments(&stream, 60).into_iter().rev());
        packets.push(server.acknowledge(client, stream.len()));
        seeds.extend(captures(&packets, if ipv6 { "86dd" } else { "0800" }));
    }
    seeds.push(files::gzip(&seeds[0]));
    seeds.extend([
        hex::encode(&stream).into(),
        messages::rule(1).into(),
        stream,
    ]);
    seeds
}

fn captures(packets: &[Vec<u8>], ether_type: &str) -> Vec<Vec<u8>> {
    let links = [
        (LinkType::RAW, String::new()),
        (LinkType::NULL, "02000000".into()),
        (
            LinkType::ETHERNET,
            format!("{:024} 81000007 {ether_type}", 0),
        ),
        (LinkType::SLL, format!("{:028} {ether_type}", 0)),
        (LinkType::SLL2, format!("{ether_type} {:036}", 0)),
    ];
    let mut captures = Vec::new();
    for ((link, header), writer) in links.into_iter().zip(BUILDERS.into_iter().cycle()) {
        let (link, header) = (link.0.into(), messages::bytes(&header));
        let frames = Vec::from_iter(packets.iter().map(|ip| [&header[..], ip].concat()));
        captures.push(writer.pcapng(link, &frames));
        captures.push(writer.pcap(MICROSECONDS, link, 65535, &frames));
    }
    captures
}

/// Returns MRT dumps: an UPDATE in each kind of BGP4MP record, and tables with or without ADD-PATH.
fn dumps() -> Vec<Vec<u8>> {
    let update = hex::encode(messages::announcement(1));
    let update = format!("0000 0001 c0000201 c0000202 {update}");
    let (rule, path) = (messages::rule(1), messages::path(messages::FOUR_OCTET_PATH));
    let entry = format!("0001 0000 00000005 {}", messages::with_length(&path));
    let table = [
        record(13, 1, "c0000201 0000 0001 00 c0000202 c0000202 fde8"),
        record(13, 6, &format!("00000000 000185 {rule} {entry}")),
        record(13, 12, &format!("00000000 000185 00000001 {rule} {entry}")),
    ];
    vec![
        table.concat(),
        record(16, 1, &format!("fde8 fde9 {update}")),
        record(16, 9, &format!("0000fde8 0000fde9 {update}")),
        record(17, 4, &format!("00000007 0000fde8 0000fde9 {update}")),
    ]
}
