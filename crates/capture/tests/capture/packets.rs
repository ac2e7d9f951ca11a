//! Tests of the capture reader and writer.

use std::io::Read;
use std::time::Duration;

use floodwall_capture::{Capture, CaptureWriter, CapturedPacket, LinkType, ReadError};
use floodwall_testkit::captures::files::{
    BUILDERS, CLIENT, MICROSECONDS, ShortReads, TcpSender, gzip, pcap,
};
use floodwall_testkit::captures::messages::bytes;

/// Time, wire length, link type and data.
type Packet = (Duration, u32, u16, Vec<u8>);

fn read(reader: impl Read + Send) -> (Vec<Packet>, Result<(), ReadError>) {
    let mut packets = Vec::new();
    let end = Capture::open(reader).and_then(|mut capture| {
        while let Some(one) = capture.next_packet()? {
            packets.push((one.time, one.wire_length, one.link.0, one.data.to_vec()));
        }
        Ok(())
    });
    (packets, end)
}

fn assert_reads_as(file: &[u8], expected: &[Packet]) {
    let (front, back) = file.split_at(file.len() / 2);
    let two_members = [gzip(front), gzip(back)].concat();
    for form in [file.to_vec(), gzip(file), two_members] {
        for (packets, end) in [read(&form[..]), read(ShortReads(&form, 1))] {
            end.unwrap();
            assert_eq!(packets, expected);
        }
    }
}

#[test]
fn pcap_is_read_in_either_order_and_resolution() {
    for writer in BUILDERS {
        for (magic, tick) in [(MICROSECONDS, 1000), (0xa1b2_3c4d, 1)] {
            let expected = [
                (Duration::new(1000, 0), 3, 1, vec![7; 3]),
                (Duration::new(1000, tick), 1500, 1, vec![8; 10]),
            ];
            let file = writer.pcap(magic, 1, 10, &[vec![7; 3], vec![8; 1500]]);
            assert_reads_as(&file, &expected);
        }
    }
}

#[test]
fn each_pcapng_section_and_interface_has_its_own_settings() {
    let [little, big] = BUILDERS;
    let binary_clock = [(9, 2), (1, 2), (0x82, 1), (0, 3), (14, 2), (8, 2), (100, 8)];
    let old_packet = [(0, 2), (9, 2), (0, 4), (2_000_000, 4), (1, 4), (60, 4)];
    let file = [
        little.section(),
        little.interface(1, 2, &[]),
        little.interface(113, 0, &[(9, 2), (1, 2), (9, 1)]),
        little.block(0xbad, &[], b"skipped"),
        little.packet(1, 5_000_000_007, b"a"),
        little.block(2, &old_packet, b"b"),
        little.block(3, &[(9, 4)], b"cd"),
        big.section(),
        big.interface(101, 0, &binary_clock),
        big.packet(0, 5, b"efghi"),
    ];
    let expected = [
        (Duration::new(5, 7), 1, 113, b"a".to_vec()),
        (Duration::from_secs(2), 60, 1, b"b".to_vec()),
        (Duration::from_secs(2), 9, 1, b"cd".to_vec()),
        (Duration::from_millis(101_250), 5, 101, b"efghi".to_vec()),
    ];
    assert_reads_as(&file.concat(), &expected);
}

#[test]
fn packets_may_cross_or_exceed_the_read_buffer() {
    let packets = [200_000, 100_000, 600_000, 1].map(|length| vec![length as u8; length]);
    let (found, end) = read(&BUILDERS[0].pcap(MICROSECONDS, 1, 1 << 20, &packets)[..]);
    end.unwrap();
    assert!(found.iter().map(|packet| &packet.3).eq(&packets));
}

#[test]
fn ip_is_found_on_every_link() {
    for (ipv6, kind, family, ppp) in [(false, "0800", "02", "21"), (true, "86dd", "1e", "57")] {
        let ip = TcpSender { ipv6, ..CLIENT }.data(0, b"x");
        let (macs, address) = ("020000000001 020000000002", "0200000000010000");
        for (link, header) in [
            (1, format!("{macs} {kind}")),
            (1, format!("{macs} 8100 0001 {kind}")),
            (1, format!("{macs} 88a8 0001 8100 0002 {kind}")),
            (113, format!("0000 0001 0006 {address} {kind}")),
            (276, format!("{kind} 0000 00000001 0001 00 06 {address}")),
            (101, String::new()),
            (0, format!("{family}000000")),
            (108, format!("000000{family}")),
            (9, format!("ff03 00{ppp}")),
            (9, ppp.into()),
            (50, format!("ff03 00{ppp}")),
            (51, format!("1100 0001 0030 00{ppp}")),
            (204, format!("01 00{ppp}")),
            (104, format!("0f00 {kind}")),
            (178, format!("4d4743 00 {macs} {kind}")),
            (
                178,
                format!("4d4743 80 0003 030101 {macs} 8100 0001 {kind}"),
            ),
            (178, "4d4743 83 0003 030101 02000000".into()),
            (179, format!("4d4743 80 0000 ff03 00{ppp}")),
            (181, format!("4d4743 00 0f00 {kind}")),
            (135, "4d4743 03 02000000".into()),
        ] {
            let frame = [bytes(&header), ip.clone()].concat();
            for snap in 0..=frame.len() {
                let file = BUILDERS[0].pcap(MICROSECONDS, link, snap, std::slice::from_ref(&frame));
                let mut capture = Capture::open(&file[..]).unwrap();
                let saved = snap.saturating_sub(frame.len() - ip.len());
                let expected = Some(&ip[..saved]).filter(|_| saved > 0);
                assert_eq!(capture.next_packet().unwrap().unwrap().ip(), expected);
            }
        }
    }
    let arp = [bytes("ffffffffffff 020000000002 0806 4500")];
    for (link, is_known) in [
        (1, true),
        (9, true),
        (178, true),
        (135, false),
        (105, false),
    ] {
        let file = BUILDERS[0].pcap(MICROSECONDS, link, 100, &arp);
        let mut capture = Capture::open(&file[..]).unwrap();
        assert_eq!(capture.next_packet().unwrap().unwrap().ip(), None);
        assert_eq!(LinkType(link as u16).is_known(), is_known);
    }
}

#[test]
fn a_capture_that_is_cut_off_gives_what_it_has_and_says_so() {
    let file = pcap(&[vec![1; 10], vec![2; 10]]);
    for length in 51..file.len() {
        let (packets, end) = read(&file[..length]);
        assert_eq!(packets.len(), 1);
        assert!(matches!(end, Err(ReadError::CutOff { offset: 50 })));
    }
    let packed = gzip(&file);
    let (packets, end) = read(&packed[..packed.len() - 4]);
    assert_eq!(packets.len(), 2);
    assert!(matches!(end, Err(ReadError::CutOff { .. })), "{end:?}");
}

#[test]
fn errors_say_why_a_file_cannot_be_read() {
    let writer = BUILDERS[0];
    let no_interface = [writer.section(), writer.packet(0, 0, b"a")].concat();
    for (file, cause) in [
        (b"dst 192.0.2.1".to_vec(), "not a pcap"),
        (b"BZh91AY".to_vec(), "bzcat"),
        ([pcap(&[]), vec![0xff; 16]].concat(), "at octet 24"),
        (no_interface, "not described"),
    ] {
        let error = read(&file[..]).1.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn pcap_is_written_in_microseconds_and_refuses_packets_that_do_not_fit() {
    let mut writer = CaptureWriter::pcap(Vec::new(), LinkType::RAW).unwrap();
    let mut write = |seconds, link, data: &[u8]| {
        let packet = CapturedPacket {
            time: Duration::new(seconds, 999),
            wire_length: 3,
            link,
            data,
        };
        writer.write(&packet).is_ok()
    };
    assert!(!write(1 << 32, LinkType::RAW, b"abc") && !write(1, LinkType::SLL, b"abc"));
    assert!(!write(1, LinkType::RAW, &[0; 65_536]) && write(1000, LinkType::RAW, b"abc"));
    assert_eq!(writer.finish().unwrap(), pcap(&[b"abc".to_vec()]));
}
