//! Tests of the rules that `suggest` finds for floods.

use std::io::Cursor;

use floodwall_analysis::{Recipient, Suggestion, suggest};

use crate::{capture, tcp, udp};

fn suggest_for(attack: &[u8], baseline: Option<&[u8]>) -> Suggestion {
    suggest(Cursor::new(attack), baseline.map(Cursor::new)).unwrap()
}

fn rules(suggestion: &Suggestion) -> Vec<&str> {
    Vec::from_iter(suggestion.rules.iter().map(|one| one.rule.as_str()))
}

/// Returns an address and a port that look forged.
fn forged(number: u64) -> ([u8; 4], u16) {
    let mixed = (number as u32).wrapping_mul(0x9e37_79b9);
    (mixed.to_be_bytes(), 1024 + (mixed % 60_000) as u16)
}

/// Returns ordinary traffic: connections to a web server, and short DNS answers.
fn ordinary(number: u64) -> Vec<u8> {
    let (source, port) = forged(number);
    match number % 10 {
        0 => tcp(source, (port, 443), 0x02, 60),
        1 => udp(source, (53, port), 120),
        _ => tcp(source, (port, 443), 0x10, 52 + number as usize % 700),
    }
}

fn baseline() -> Vec<u8> {
    capture(1000, 200, ordinary)
}

#[test]
fn reflection_and_its_fragments_are_dropped_and_short_answers_are_spared() {
    let attack = capture(2000, 10_000, |number| {
        let (source, port) = forged(number);
        let mut packet = udp(source, (53, port), 1400 + number as usize % 3);
        match number % 10 {
            0 => packet = ordinary(number / 10),
            1..=5 => packet[6..8].copy_from_slice(&[0, 175]),
            _ => packet[6] = 0x20,
        }
        packet
    });
    let found = suggest_for(&attack, Some(&baseline()));
    assert_eq!(
        rules(&found),
        [
            "dst 192.0.2.1 proto udp length 1400-1402 fragment later then drop",
            "dst 192.0.2.1 proto udp sport 53 length 1400-1402 fragment first then drop",
        ]
    );
    assert_eq!(
        Vec::from_iter(found.rules.iter().map(|one| one.attack.share)),
        [0.5, 0.4]
    );
    assert_eq!(
        (found.attack.dropped, found.baseline.unwrap().matched),
        (1800, 0)
    );
}

fn syn_flood(count: u64, rate: u64, length: usize) -> Vec<u8> {
    capture(count, rate, |number| {
        let (source, port) = forged(number);
        tcp(source, (port, 443), 0x02, length)
    })
}

#[test]
fn bare_syns_are_dropped_and_the_share_is_of_the_whole_capture() {
    let found = suggest_for(&syn_flood(21_000, 100_000, 40), None);
    let rule = "dst 192.0.2.1 proto tcp dport 443 tcp-flags syn&!ack&!fin&!rst length 40 then drop";
    assert_eq!((rules(&found), found.attack.dropped), (vec![rule], 21_000));
}

#[test]
fn traffic_like_the_baseline_gets_a_limit_or_no_rule() {
    let attack = syn_flood(2000, 1000, 60);
    let found = suggest_for(&attack, Some(&baseline()));
    assert!(
        matches!(rules(&found)[..], [rule] if rule.ends_with("length 60 then limit 40pps")),
        "{found:?}"
    );
    let spared = found.baseline.unwrap();
    assert_eq!(
        (found.attack.dropped, spared.matched, spared.dropped),
        (2000 - 84, 100, 0)
    );
    assert!(rules(&suggest_for(&attack, None))[0].ends_with("limit 100pps"));
    assert!(suggest_for(&baseline(), Some(&baseline())).rules.is_empty());
}

#[test]
fn a_drop_becomes_a_limit_without_the_component_that_marks_the_attack() {
    let attack = capture(1000, 10_000, |number| {
        udp(forged(number).0, (123, 4000), 468)
    });
    for (components, expected) in [
        (
            &[1, 3, 6][..],
            "dst 192.0.2.1 proto udp sport 123 then drop",
        ),
        (&[1, 3], "dst 192.0.2.1 proto udp then limit 1kpps"),
    ] {
        let recipient = Recipient {
            components: components.iter().copied().collect(),
            accepts: &mut |_| true,
        };
        let found = floodwall_analysis::suggest_for(recipient, Cursor::new(&attack), None).unwrap();
        assert_eq!(rules(&found), [expected]);
    }
}

#[test]
fn a_capture_that_is_cut_off_or_empty_says_so() {
    let attack = syn_flood(100, 100, 40);
    let found = suggest_for(&attack[..attack.len() - 1], Some(&capture(0, 1, ordinary)));
    assert_eq!(found.attack.dropped, 99);
    assert!(found.warnings[0].contains("cut off") && found.warnings[1].contains("no IP packets"));
}

#[test]
fn with_no_baseline_the_victims_own_conversations_are_left_alone() {
    let attack = capture(2000, 1000, |number| match number % 40 {
        0 => udp(crate::CLIENT, (50_000, 4000), 1400),
        1..25 => tcp(crate::CLIENT, (4000, 22), 0x10, 52),
        _ => udp(forged(number).0, (53, forged(number).1), 1400),
    });
    let found = suggest_for(&attack, None);
    assert_eq!(
        rules(&found),
        ["dst 192.0.2.1 proto udp sport 53 length 1400 then drop"]
    );
    assert_eq!(found.rules[0].attack.byte_share, 21_000.0 / 23_648.0);
}

#[test]
fn a_baseline_with_nothing_to_compare_is_as_good_as_none() {
    let attack = capture(2000, 10_000, |number| {
        let (source, port) = forged(number);
        tcp(source, (port, 443), 0x10, 52)
    });
    let (alone, empty) = (suggest_for(&attack, None), capture(0, 1, ordinary));
    assert!(rules(&alone)[0].contains("limit"));
    assert_eq!(rules(&suggest_for(&attack, Some(&empty))), rules(&alone));
}

#[test]
fn a_baseline_without_the_victim_gets_a_warning() {
    let attack = capture(2000, 10_000, |number| {
        udp(forged(number).0, (123, 4000), 468)
    });
    assert_eq!(suggest_for(&attack, Some(&baseline())).warnings, [""; 0]);
    let elsewhere = capture(1000, 200, |number| {
        let mut packet = ordinary(number);
        packet[19] = 2;
        packet
    });
    let found = suggest_for(&attack, Some(&elsewhere));
    assert_eq!(found.rules.len(), 1);
    let [warning] = &found.warnings[..] else {
        panic!("{found:?}");
    };
    assert!(warning.starts_with("the baseline has no traffic to the victim 192.0.2.1/32"));
}
