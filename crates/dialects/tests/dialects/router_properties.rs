//! Random rules and damaged files in the BIRD, Junos and FastNetMon dialects.

use floodwall_dialects::Dialect::{Bird, Fastnetmon, Junos, JunosSet};
use floodwall_dialects::read_rules;
use floodwall_flowspec::{Fragment, MatchSpace, Ranges, Rule};
use floodwall_syntax::parse_actions;
use floodwall_testkit::{Rng, RuleGenerator};

use crate::{bird, fastnetmon, junos, write};

const SAMPLES: [&str; 4] = [
    bird::SAMPLE,
    junos::SAMPLE,
    junos::SET_SAMPLE,
    fastnetmon::SAMPLE,
];

const ACTIONS: [&str; 9] = [
    "accept",
    "drop",
    "limit 9600B/s",
    "limit 1.5B/s sample continue",
    "mark 46 limit 7pps",
    "redirect-vrf 65000:100000",
    "redirect-vrf 0.7:1",
    "redirect-ip 192.0.2.9",
    "drop community 65000:1 large-community 1:2:3 route-target 192.0.2.1:4",
];

/// Returns the packets that a rule matches, ignoring fragment bits and lengths that cannot occur.
fn packets(rule: &Rule) -> (MatchSpace, Vec<bool>) {
    let mut space = MatchSpace::of(&rule.nlri);
    let ipv4 = space.version.width() == 32;
    let both = |part| [false, ipv4].map(|dont| space.allows_fragment(part, dont));
    let fragments = Fragment::ALL.into_iter().flat_map(both).collect();
    space.fragment = None;
    space.length = (space.length).map(|all| all.intersection(&Ranges::between(0, 0xffff)));
    (space, fragments)
}

#[test]
fn written_rules_read_back_the_same() {
    for dialect in [Bird, Junos, JunosSet, Fastnetmon] {
        let mut written = 0;
        for mut tangle in RuleGenerator::all() {
            for _ in 0..200 {
                let attributes = parse_actions(tangle.rng.choice(ACTIONS).unwrap()).unwrap();
                let nlri = tangle.nlri();
                let rule = Rule { nlri, attributes };
                let Ok(text) = write(dialect, std::slice::from_ref(&rule)) else {
                    continue;
                };
                let back = read_rules(text.as_bytes(), None).expect(&text);
                assert_eq!(back.len(), 1, "{text}");
                assert!(
                    packets(&back[0]) == packets(&rule),
                    "{rule:?} became {text}"
                );
                assert_eq!(back[0].attributes, rule.attributes, "{text}");
                written += 1;
            }
        }
        assert!(written > 100, "{dialect:?} wrote only {written}");
    }
}

#[test]
fn damaged_files_give_rules_or_errors() {
    const PIECES: [&str; 14] = [
        "{",
        "}",
        "[",
        "]",
        "(",
        ")",
        ";",
        ",",
        "\"",
        "\n",
        " ",
        "/",
        "é",
        "99999999999",
    ];
    let (mut rng, mut refused) = (Rng::with_seed(1), 0);
    for (sample, dialect) in SAMPLES.into_iter().zip([Bird, Junos, Junos, Fastnetmon]) {
        for _ in 0..1500 {
            let mut bytes = sample.as_bytes().to_vec();
            for _ in 0..rng.u8(1..4) {
                let start = rng.usize(..=bytes.len());
                let end = (start + rng.choice([0, 1, 5, 40, 4000]).unwrap()).min(bytes.len());
                bytes.splice(start..end, rng.choice(PIECES).unwrap().bytes());
            }
            let given = rng.bool().then_some(dialect);
            refused += usize::from(read_rules(&bytes, given).is_err());
        }
    }
    assert!(refused > 3000, "only {refused} were refused");
}

#[test]
fn files_as_people_save_them_give_the_same_rules() {
    for sample in SAMPLES {
        let utf16 = sample.encode_utf16().flat_map(u16::to_le_bytes);
        for saved in [
            sample.replace('\n', "\r\n\r\n").into_bytes(),
            sample.replace(' ', "\u{a0}").into_bytes(),
            sample.replace('"', "”").into_bytes(),
            sample.trim_end().replace(' ', "\t").into_bytes(),
            sample.to_uppercase().into_bytes(),
            [0xff, 0xfe].into_iter().chain(utf16).collect(),
        ] {
            let clean = read_rules(sample.as_bytes(), None).unwrap();
            assert_eq!(read_rules(&saved, None), Ok(clean));
        }
    }
}
