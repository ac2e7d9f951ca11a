//! Tests of decoding BGP over TCP, with reordered, repeated and lost segments.

use std::net::IpAddr;
use std::time::Duration;

use floodwall_capture::{ReadError, TimeAndSender};
use floodwall_testkit::captures::files::{BUILDERS, CLIENT, MICROSECONDS, SERVER, TcpSender, pcap};
use floodwall_testkit::captures::messages::*;

use crate::{announced, decode, seeded};

pub fn stream(rules: u16) -> Vec<u8> {
    (0..rules).flat_map(announcement).collect()
}

#[test]
fn rules_come_with_their_time_and_sender() {
    let decoded = decode(&pcap(&[
        CLIENT.syn(),
        SERVER.syn(),
        CLIENT.data(0, &announcement(1)),
        SERVER.data(0, &withdrawal(&rule(2))),
    ]));
    let seen = |micros: u32, host| TimeAndSender {
        time: Duration::new(1000, micros * 1000),
        from: Some(IpAddr::from([192, 0, 2, host])),
    };
    assert_eq!(decoded.senders, [seen(2, 1), seen(3, 2)]);
    let expected = [format!("+{}", rule(1)), format!("-{}", rule(2))];
    assert_eq!(decoded.clean(), expected);
}

#[test]
fn segments_in_any_order_and_repeated_give_each_rule_once() {
    let (mut rng, stream) = (seeded(), stream(20));
    for _ in 0..200 {
        let sender = TcpSender {
            ipv6: rng.bool(),
            ..CLIENT
        };
        let mut packets = sender.segments(&stream, rng.usize(1..300));
        for _ in 0..rng.usize(..20) {
            let start = rng.usize(..stream.len());
            packets.push(sender.data(start, &stream[start..rng.usize(start..stream.len())]));
        }
        packets.extend(vec![sender.syn(); rng.usize(..2)]);
        rng.shuffle(&mut packets);
        assert_eq!(decode(&pcap(&packets)).clean(), announced(0..20));
    }
}

#[test]
fn a_session_can_be_joined_at_any_octet() {
    // The first message ends in 0xff octets, which run into the next marker.
    let stream = [announcement(0xffff), stream(3)].concat();
    for start in 1..announcement(0).len() {
        let packets = CLIENT.segments(&stream[start..], 7);
        assert_eq!(decode(&pcap(&packets)).clean(), announced(0..3));
    }
}

#[test]
fn a_gap_costs_only_the_messages_that_it_touches() {
    let (stream, size) = (stream(6), announcement(0).len());
    for lost in 0..stream.len() / 10 - 1 {
        let mut packets = CLIENT.segments(&stream, 10);
        packets.remove(lost);
        packets.insert(0, CLIENT.syn());
        let touched = lost * 10 / size..=(lost * 10 + 9) / size;
        let decoded = decode(&pcap(&packets));
        let kept = (0..6).filter(|&rule| !touched.contains(&usize::from(rule)));
        assert_eq!(decoded.rules, announced(kept));
        let note = "from 192.0.2.1:40000 to 192.0.2.2:1179, 10 octets are not in the capture, \
            so rules may be missing";
        assert_eq!(decoded.notes, [note]);
        assert_eq!(decoded.malformed, [""; 0]);
    }
}

#[test]
fn an_acknowledgement_ends_the_wait_for_a_gap() {
    let size = announcement(0).len();
    let decoded = decode(&pcap(&[
        CLIENT.syn(),
        SERVER.syn(),
        CLIENT.data(size, &announcement(1)),
        SERVER.acknowledge(CLIENT, 0),
        SERVER.data(0, &announcement(2)),
        SERVER.acknowledge(CLIENT, 2 * size),
        SERVER.data(size, &announcement(3)),
    ]));
    assert_eq!(decoded.rules, announced([2, 1, 3]));
}

#[test]
fn a_short_snap_length_or_an_early_end_gives_a_note() {
    let long = announcement_with(FOUR_OCTET_PATH, &rule(9).repeat(10));
    let packets = [CLIENT.data(0, &long), CLIENT.data(long.len(), &stream(1))];
    let decoded = decode(&BUILDERS[0].pcap(MICROSECONDS, 101, 40 + long.len() - 5, &packets));
    assert_eq!(decoded.rules, announced([0]));
    let note = &decoded.notes[0];
    assert!(note.contains(" 5 octets are not in"), "{decoded:?}");

    let file = pcap(&CLIENT.segments(&stream(2), announcement(0).len() + 30));
    let decoded = decode(&file[..file.len() - 1]);
    assert_eq!(decoded.rules, announced([0]));
    let note = &decoded.notes[0];
    assert!(note.contains("30 octets are not part"), "{decoded:?}");
    assert!(matches!(decoded.error, Some(ReadError::CutOff { .. })));
}

#[test]
fn ports_can_be_used_again() {
    let [near, far] = [50, 1 << 30].map(|back| TcpSender {
        start: CLIENT.start - back,
        ..CLIENT
    });
    let packets = [
        CLIENT.syn(),
        CLIENT.data(0, &announcement(1)),
        near.syn(),
        near.data(0, &announcement(2)),
        far.data(0, &announcement(3)),
    ];
    assert_eq!(decode(&pcap(&packets)).clean(), announced(1..=3));
}

#[test]
fn the_opens_decide_the_width_of_as_numbers() {
    for (offers, as_path, is_valid) in [
        (Some([true, true]), FOUR_OCTET_PATH, true),
        (Some([true, true]), TWO_OCTET_PATH, false),
        (Some([true, false]), TWO_OCTET_PATH, true),
        (Some([false, true]), FOUR_OCTET_PATH, false),
        (None, TWO_OCTET_PATH, true),
        (None, FOUR_OCTET_PATH, true),
    ] {
        let [ours, theirs] = offers.map(|offers| offers.map(open)).unwrap_or_default();
        let decoded = decode(&pcap(&[
            CLIENT.syn(),
            SERVER.syn(),
            CLIENT.data(0, &ours),
            SERVER.data(0, &theirs),
            CLIENT.data(ours.len(), &announcement_with(as_path, &rule(1))),
        ]));
        if is_valid {
            assert_eq!(decoded.clean(), announced([1]));
        } else {
            assert_eq!(decoded.rules, [format!("-{}", rule(1))]);
            let error = &decoded.malformed[0];
            assert!(error.starts_with("packet 5: "), "{decoded:?}");
        }
    }
}

#[test]
fn other_protocols_are_not_taken_for_bgp() {
    let lookalike = [b"GIF89a".to_vec(), message(2, "ffff ffff"), vec![0xff; 500]].concat();
    let decoded = decode(&pcap(&CLIENT.segments(&lookalike, 100)));
    assert_eq!(decoded.notes, ["there are no BGP messages here"]);
    assert_eq!(decoded.malformed, [""; 0]);
}

#[test]
fn a_flood_of_connections_does_not_push_a_session_out() {
    let (update, flooder) = (announcement(1), |number: u32| TcpSender {
        hosts: [100 + (number >> 16) as u8, 2],
        ports: [number as u16, 80],
        ..CLIENT
    });
    let mut packets = vec![CLIENT.data(0, &update[..30])];
    packets.extend((0..100_000).map(|number| flooder(number).data(0, b"x")));
    packets.push(CLIENT.data(30, &update[30..]));
    assert_eq!(decode(&pcap(&packets)).clean(), announced([1]));
}

#[test]
fn data_held_behind_a_gap_is_limited() {
    let filler = message(3, &"00".repeat(60_000));
    let stream = [announcement(1), filler.repeat(150)].concat();
    let mut packets = vec![CLIENT.syn(), SERVER.syn()];
    let ahead = TcpSender {
        start: CLIENT.start + 10,
        ..CLIENT
    };
    packets.extend(ahead.segments(&stream, 60_000));
    packets.push(SERVER.data(0, &announcement(2)));
    assert_eq!(decode(&pcap(&packets)).rules, announced([1, 2]));
}
