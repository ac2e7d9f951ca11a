//! Parsing frames into packet fields, including unusual and malformed frames.

use floodwall_flowspec::{Fragment, Frame, MAX_EXTENSION_HEADERS, Packet, Transport};
use floodwall_testkit::raw_frames::*;

const DNS: Option<Transport> = Some(Transport::Udp {
    source_port: 40000,
    destination_port: 53,
});

#[test]
fn every_field_of_ipv4_is_read() {
    let expected = Packet {
        source: [203, 0, 113, 9].into(),
        destination: [192, 0, 2, 1].into(),
        protocol: Some(TCP),
        length: 40,
        dscp: 46,
        fragment: Fragment::Whole,
        dont_fragment: true,
        flow_label: 0,
        transport: Some(Transport::Tcp {
            source_port: 40000,
            destination_port: 443,
            flags: 0x112,
        }),
    };
    assert_eq!(
        packet(&patched(
            ipv4(TCP, 0x4000, &tcp(443, 0x112)),
            IP + 1,
            &[46 << 2 | 3]
        )),
        expected
    );
}

#[test]
fn every_field_of_ipv6_is_read() {
    let expected = Packet {
        source: "::1234:5678:9a00:1".parse().unwrap(),
        destination: "2001:db8::1".parse().unwrap(),
        protocol: Some(UDP),
        length: 48,
        dscp: 46,
        fragment: Fragment::Whole,
        dont_fragment: false,
        flow_label: 0xabcde,
        transport: DNS,
    };
    assert_eq!(
        packet(&patched(ipv6(UDP, &udp(53)), IP, &[0x6b, 0xba, 0xbc, 0xde])),
        expected
    );
}

#[test]
fn each_version_has_its_own_icmp() {
    let header = [3, 4, 0, 0, 0, 0, 0, 0];
    let fields = Some(Transport::Icmp { kind: 3, code: 4 });
    let frames = [
        ipv4(1, 0, &header),
        ipv6(58, &header),
        ipv4(58, 0, &header),
        ipv6(1, &header),
    ];
    assert_eq!(
        frames.map(|frame| packet(&frame).transport),
        [fields, fields, None, None]
    );
}

#[test]
fn up_to_two_vlan_tags_are_skipped() {
    for plain in [ipv4(UDP, 0, &udp(53)), ipv6(UDP, &udp(53))] {
        let tagged = |kinds: &[u16]| {
            let tags: Vec<_> = kinds
                .iter()
                .flat_map(|&kind| [kind, 7])
                .flat_map(u16::to_be_bytes)
                .collect();
            Frame::from_ethernet(&[&plain[..12], &tags, &plain[12..]].concat())
        };
        for kinds in [&[0x8100][..], &[0x88a8, 0x8100], &[0x9100, 0x8100]] {
            assert_eq!(tagged(kinds), Frame::Ip(packet(&plain)));
        }
        assert_eq!(tagged(&[0x8100; 3]), Frame::Other);
    }
}

#[test]
fn frames_that_are_not_ip_are_other() {
    let frame = || ipv4(TCP, 0, &tcp(80, 2));
    for other in [
        patched(frame(), 12, &[0x08, 0x06]),
        patched(frame(), 12, &[0x86, 0xdd]),
        patched(frame(), IP, &[0x65]),
    ] {
        assert_eq!(Frame::from_ethernet(&other), Frame::Other);
    }
}

#[test]
fn ipv4_options_are_skipped() {
    for words in 0..=10 {
        let frame = ipv4(UDP, 0, &[vec![1; 4 * words], udp(53)].concat());
        assert_eq!(
            packet(&patched(frame, IP, &[0x45 + words as u8])).transport,
            DNS
        );
    }
}

#[test]
fn extension_headers_are_followed_by_their_own_lengths() {
    let authentication = [&[UDP, 4][..], &[0; 22], &udp(53)].concat();
    let routing = [&[60, 2][..], &[0; 22], &extension(51, &authentication)].concat();
    let found = packet(&ipv6(0, &extension(43, &routing)));
    assert_eq!(
        (found.protocol, found.transport, found.length),
        (Some(UDP), DNS, 112)
    );
    let encrypted = packet(&ipv6(50, &extension(UDP, &udp(53))));
    assert_eq!((encrypted.protocol, encrypted.transport), (Some(50), None));
}

#[test]
fn a_chain_of_sixteen_headers_is_opaque() {
    let chain = |count| {
        ipv6(
            60,
            &(1..count).fold(extension(UDP, &udp(53)), |rest, _| extension(60, &rest)),
        )
    };
    assert_eq!(packet(&chain(MAX_EXTENSION_HEADERS)).transport, DNS);
    assert_eq!(Frame::from_ethernet(&chain(16)), Frame::Opaque);
}

#[test]
fn only_the_start_of_a_datagram_has_ports() {
    for (offset, more, fragment, transport) in [
        (0, false, Fragment::Whole, DNS),
        (0, true, Fragment::First, DNS),
        (1, true, Fragment::Middle, None),
        (0x1000, false, Fragment::Last, None),
    ] {
        let word = offset | if more { MORE_FRAGMENTS } else { 0 };
        for frame in [
            ipv4(UDP, word, &udp(53)),
            ipv6(44, &fragment_header(UDP, offset, more, &udp(53))),
        ] {
            let found = packet(&frame);
            assert_eq!(
                (found.protocol, found.fragment, found.transport),
                (Some(UDP), fragment, transport)
            );
        }
    }
}

#[test]
fn headers_inside_a_fragment_do_not_disguise_it() {
    let whole = fragment_header(UDP, 0, false, &udp(53));
    assert_eq!(
        packet(&ipv6(44, &fragment_header(44, 0, true, &whole))).fragment,
        Fragment::First
    );
    let later = packet(&ipv6(
        44,
        &fragment_header(60, 1, true, &extension(UDP, &udp(53))),
    ));
    assert_eq!((later.protocol, later.transport), (None, None));
}

#[test]
fn a_frame_cut_anywhere_has_no_transport() {
    for (frame, header) in [
        (ipv4(TCP, 0, &tcp(80, 2)), 20),
        (ipv4(UDP, 0, &udp(53)), 20),
        (ipv4(1, 0, &[8; 8]), 20),
        (ipv6(60, &extension(TCP, &tcp(80, 2))), 40),
        (ipv6(58, &[128; 4]), 40),
    ] {
        let whole = packet(&frame);
        assert_ne!(whole.transport, None);
        for size in 0..frame.len() {
            if size < IP + header {
                assert_eq!(Frame::from_ethernet(&frame[..size]), Frame::Other);
            } else {
                let cut = packet(&frame[..size]);
                assert_eq!((cut.transport, cut.length), (None, whole.length));
            }
        }
    }
}

#[test]
fn wrong_lengths_read_nothing_outside_the_packet() {
    let v4 = || ipv4(UDP, 0, &udp(53));
    let v6 = || ipv6(60, &extension(UDP, &udp(53)));
    for (frame, length, transport) in [
        (patched(v4(), IP + 2, &[0, 27]), 27, None),
        (patched(v4(), IP + 2, &[0, 0]), 0, None),
        (patched(v4(), IP + 2, &[0xff, 0xff]), 65535, DNS),
        (patched(v4(), IP, &[0x44]), 28, None),
        (patched(v4(), IP, &[0x4f]), 28, None),
        ([v4(), vec![0; 18]].concat(), 28, DNS),
        (patched(v6(), IP + 4, &[0, 15]), 55, None),
        (patched(v6(), IP + 4, &[0xff, 0xff]), 65575, DNS),
        (patched(v6(), IP + 41, &[0xff]), 56, None),
    ] {
        let found = packet(&frame);
        assert_eq!(
            (found.length, found.transport),
            (length, transport),
            "{}",
            hex::encode(frame)
        );
    }
}
