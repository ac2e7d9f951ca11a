//! Tests of the counts of `replay`.

use fastrand::Rng;
use floodwall_analysis::{Replay, ReplayReport, RuleSet};
use floodwall_capture::{Capture, CaptureWriter, CapturedPacket, LinkType};
use floodwall_flowspec::Frame;
use floodwall_flowspec::reference::ReferenceMatcher;

use crate::{CLIENT, captured_at, rule_set, rule_set_with, tcp, udp, with_kind};

fn replay<'a>(
    rule_set: &RuleSet,
    packets: impl IntoIterator<Item = CapturedPacket<'a>>,
) -> ReplayReport {
    let mut replay = Replay::new(rule_set).unwrap();
    let passed = (packets.into_iter().filter(|packet| replay.process(packet))).count();
    let replayed = replay.report();
    assert_eq!(replayed.passed, passed as u64);
    replayed
}

/// Replays two seconds of 500-octet packets, a thousand a second.
fn replay_steady(rules: &str) -> ReplayReport {
    let packet = udp(CLIENT, (53, 9), 500);
    let packets = (0..2000).map(|number| captured_at(number * 1000, &packet));
    replay(&rule_set(rules), packets)
}

#[test]
fn every_count_agrees_with_the_reference_matcher() {
    let mut random = Rng::with_seed(1);
    let rules = String::from_iter((0..600).map(|_| {
        let destination = ["dst 192.0.2.1", "dst 192.0.2.0/24", ""][random.usize(..3)];
        let source = ["", &format!("src 10.0.0.{}", random.u8(..40))][random.usize(..2)].to_owned();
        let action = ["drop", "accept", "mark 1 continue", "drop continue"][random.usize(..4)];
        let (port, length) = (random.u16(..60), random.u16(40..200));
        format!("{destination} {source} sport {port} length >={length} then {action}\n")
    }));
    let (rule_set, mut table) = (rule_set(&rules), ReferenceMatcher::default());
    let is_active = |at: &usize| rule_set.rules()[*at].label.is_active();
    let active = Vec::from_iter((0..rule_set.rules().len()).filter(is_active));
    for rule in active.iter().map(|&at| &rule_set.rules()[at].rule) {
        table.insert(rule.nlri.clone(), rule.attributes.actions().unwrap());
    }
    let mut replay = Replay::new(&rule_set).unwrap();
    let mut expected = vec![(0, 0); rule_set.rules().len()];
    for _ in 0..2000 {
        let data = udp(
            [10, 0, 0, random.u8(..50)],
            (random.u16(..70), 9),
            random.usize(40..250),
        );
        let Frame::Ip(packet) = Frame::from_ip(&data, 0) else {
            panic!("not IP");
        };
        let outcome = table.evaluate(&packet);
        assert_eq!(replay.process(&captured_at(0, &data)), !outcome.dropped);
        for &at in &active {
            if outcome.rules.contains(&rule_set.rules()[at].rule.nlri) {
                expected[at].0 += 1;
                expected[at].1 += data.len() as u64;
            }
        }
    }
    let replayed = replay.report();
    assert!(replayed.dropped > 200 && replayed.passed > 200);
    assert_eq!(
        Vec::from_iter(replayed.rules.iter().map(|one| (one.packets, one.bytes))),
        expected
    );
}

#[test]
fn a_limit_passes_its_rate_and_a_tenth_of_a_second_more() {
    for (limit, passed) in [
        ("100pps", 210),
        ("400kbit/s", 210),
        ("1B/s", 1),
        ("2kpps", 2000),
        ("100pps limit 25kB/s", 105),
    ] {
        let replayed = replay_steady(&format!("sport 53 then limit {limit}"));
        assert_eq!(replayed.passed, passed, "{limit}");
        assert_eq!(
            [replayed.limited, replayed.rules[0].dropped],
            [2000 - passed; 2]
        );
    }
}

#[test]
fn the_first_limit_and_redirect_apply_and_a_drop_wins() {
    let first = "dst 192.0.2.1 then limit 100pps mirror-ip 192.0.2.8 continue\n";
    let limited = replay_steady(&format!(
        "sport 53 then limit 10pps redirect-ip 192.0.2.9\n{first}"
    ));
    assert_eq!((limited.passed, limited.redirected), (210, 0));
    let dropped = replay_steady(&format!("{first}sport 53 then drop"));
    assert_eq!((dropped.passed, dropped.limited), (0, 0));
    assert_eq!(
        replay_steady("sport 53 then limit 10pps redirect-ip 192.0.2.9").redirected,
        21
    );
}

#[test]
fn a_clock_that_steps_back_neither_stops_nor_runs_fast() {
    let rule_set = rule_set("sport 53 then limit 100pps");
    let packet = udp(CLIENT, (53, 9), 100);
    let joined = (0..4000).map(|number| captured_at(number % 2000 * 1000, &packet));
    assert_eq!(replay(&rule_set, joined).passed, 410);
    let shuffled = (0..2000).map(|number| captured_at((number ^ 1) * 1000, &packet));
    assert_eq!(replay(&rule_set, shuffled).passed, 210);
}

#[test]
fn a_packet_cut_by_the_snap_length_is_matched_by_its_headers() {
    let rule_set = rule_set("dport 80 tcp-flags syn length 1000 then drop");
    let packet = tcp(CLIENT, (4000, 80), 2, 1000);
    let replay_cut = |saved: usize, wire_length| {
        let mut captured = captured_at(0, &packet[..saved]);
        captured.wire_length = wire_length;
        let replayed = replay(&rule_set, [captured]);
        (replayed.dropped_bytes, replayed.warnings().len())
    };
    assert_eq!(replay_cut(34, 1000), (1000, 0));
    assert_eq!([replay_cut(33, 1000), replay_cut(10, 1000)], [(0, 1); 2]);
    // This packet was short on the link too, so there is no warning.
    assert_eq!(replay_cut(34, 34), (0, 0));
}

#[test]
fn an_observing_host_reports_what_enforcing_would_do() {
    let (mut rule_set, packet) = (
        crate::rule_set("sport 1 then drop"),
        udp(CLIENT, (1, 9), 100),
    );
    rule_set.observed = true;
    let replayed = replay(&rule_set, [captured_at(0, &packet)]);
    let rule = &replayed.rules[0];
    assert_eq!((replayed.dropped, rule.packets), (1, 1));
    assert_eq!(rule.label.state, "observed");
}

#[test]
fn declared_components_are_tested_and_other_rules_are_inactive() {
    let rules = "kind 7 sport 1 then drop\nkind 8 sport 2 then drop\ncomponent-201 7 sport 3 then drop\nrd 1:1 sport 4 then drop";
    let packets = [1, 2, 3, 4].map(|port| udp(CLIENT, (port, 9), 100));
    let rule_set = rule_set_with(with_kind(), rules);
    let replayed = replay(&rule_set, packets.iter().map(|data| captured_at(0, data)));
    let states = Vec::from_iter(replayed.rules.iter().map(|one| &one.label.state));
    assert_eq!(states, ["active", "active", "unenforced", "elsewhere"]);
    let counts = Vec::from_iter(replayed.rules.iter().map(|one| one.packets));
    assert_eq!(counts, [1, 0, 0, 0]);
}

#[test]
fn too_many_extension_headers_are_dropped_while_there_is_an_ipv6_rule() {
    let packet = [&[0x60, 0, 0, 0, 0, 160][..], &[0; 194]].concat();
    let dropped = |rule_set| replay(&rule_set, [captured_at(0, &packet)]).dropped;
    assert_eq!(dropped(rule_set("dst 192.0.2.1 then drop")), 0);
    let mut six = rule_set("dst 2001:db8::1 then accept");
    assert_eq!(replay(&six, [captured_at(0, &packet)]).dropped, 1);
    six.pass_opaque = true;
    assert_eq!(dropped(six), 0);
}

#[test]
fn top_talkers_are_found_in_a_crowd_and_only_among_what_passed() {
    let rule_set = rule_set("src 10.0.0.3 then drop");
    let (mut replay, mut packet) = (Replay::new(&rule_set).unwrap(), udp(CLIENT, (1, 2), 100));
    for number in 0..100_000_u32 {
        let source = match number % 100 {
            0 | 1 if number >= 50_000 => [10, 0, 0, 1],
            2 if number < 50_000 => [10, 0, 0, 2],
            3..10 => [10, 0, 0, 3],
            _ => (0x6440_0000 + number).to_be_bytes(),
        };
        packet[12..16].copy_from_slice(&source);
        replay.process(&captured_at(0, &packet));
    }
    let top = replay.report().top_talkers;
    let found = |at: usize| (top[at].source.to_string(), top[at].packets, top[at].exact);
    assert_eq!(found(0), ("10.0.0.1".into(), 1000, false));
    assert_eq!(found(1), ("10.0.0.2".into(), 500, true));
}

#[test]
fn written_packets_of_any_link_type_read_back() {
    let data = udp(CLIENT, (1, 2), 61);
    let other = CapturedPacket {
        link: LinkType(999),
        wire_length: 900,
        ..captured_at(5, &data[..30])
    };
    let packets = [captured_at(1, &data), other, captured_at(7, &data)];
    let mut writer = CaptureWriter::new(Vec::new()).unwrap();
    (packets.iter()).for_each(|packet| writer.write(packet).unwrap());
    let file = writer.finish().unwrap();
    let mut capture = Capture::open(&file[..]).unwrap();
    for packet in packets {
        assert_eq!(capture.next_packet().unwrap(), Some(packet));
    }
    assert_eq!(capture.next_packet().unwrap(), None);
    assert_eq!(replay(&rule_set(""), packets).unknown_link, 1);
}
