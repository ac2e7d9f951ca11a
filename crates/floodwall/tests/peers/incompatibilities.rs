//! Tests rules that peers mishandle, with and without `cautious`.

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, passive_neighbor};
use floodwall_testkit::host::isolate;

use crate::bird::Bird;
use crate::frr::Frr;
use crate::gobgp::GoBgp;
use crate::peering::{self, RuleReceiver, expect_text};

/// Legal rules that reset BIRD's session: a wide value, the data offset in a TCP flags mask, and a
/// shifted address pattern.
const RESET_BIRD: [&str; 3] = [
    "dst 2001:db8::/32 length 65570 then drop",
    "nlri 090118c000020991f002 then drop",
    "dst 2001:db8::/32 src 0:0:0:a:b000::/60-68 then drop",
];

const SIX_PORTS: &str = "dst 192.0.2.1 dport 1,2,3,4,5,6 then drop";
const NOT_EQUAL: &str = "dst 192.0.2.1 dport !=7 then drop";
const TRUE: &str = "dst 192.0.2.1 dport true then drop";
const FALSE: &str = "dst 192.0.2.1 dport false then drop";
const OFFSET: &str = "dst 2001:db8::/32 src ::1234:5678:9a00:0/64-104 then drop";
const UNALIGNED: &str = "dst 2001:db8::/32 src ::1234:5678:9a00:0/65-104 then drop";
/// A destination of 192.0.3.0/23.
const HOST_BITS: &str = "nlri 050117c00003 then drop";

/// Returns a rule of this many octets, from 238 to 241.
fn long_rule(octets: usize) -> String {
    let ports = Vec::from_iter((1..=(octets - 6) / 2).map(|port| port.to_string()));
    let length = 24 + octets % 2;
    format!("dst 192.0.2.0/{length} dport {} then drop", ports.join(","))
}

/// Returns a rule of 239 or 240 octets that FRR accepts: five lists of five values in eight octets.
fn long_rule_of_few_terms(octets: usize) -> String {
    let terms = "310000000000000001".repeat(4) + "b10000000000000009";
    let lists = [4, 5, 6, 10, 13].map(|code| format!("{code:02x}{terms}"));
    let head = match octets {
        239 => "ef01300020010db80000",
        _ => "f0f001380020010db8000000",
    };
    format!("ipv6 nlri {head}{} then drop", lists.concat())
}

/// Adds a plain rule, and waits until it is the peer's only rule and is listed as `shown`.
fn assert_only_a_plain_rule_arrives(daemon: &Daemon, peer: &impl RuleReceiver, shown: &str) {
    peering::rule(daemon, "add", "dst 192.0.2.9 then accept");
    peer.expect(&[shown]);
    peering::assert_never_down(daemon);
}

/// Checks that this value of `cautious` keeps `withheld` from the peer, and lets `sent` through.
fn assert_withheld(
    peer: &impl RuleReceiver,
    cautious: &str,
    withheld: &[&str],
    sent: &[(&str, &str)],
) {
    let daemon = peering::connect(ASN, &format!("cautious = {cautious}"));
    for text in withheld.iter().chain(sent.iter().map(|(text, _)| text)) {
        peering::rule(&daemon, "add", text);
    }
    for (_, shown) in sent {
        expect_text(shown, || peer.rules().join("\n"));
    }
    assert_eq!(peer.rules().len(), sent.len());
    assert_eq!(peering::session(&daemon)["withheld"], withheld.len());
    peering::assert_never_down(&daemon);
}

fn assert_resets(rule: &str, notification: &str) {
    let daemon = peering::connect(ASN, "");
    peering::rule(&daemon, "add", rule);
    let message = format!("the neighbour sent NOTIFICATION {notification},");
    expect_text(&message, || daemon.log());
}

#[test]
fn cautious_keeps_birds_session_alive() {
    if !isolate() {
        return;
    }
    for rule in RESET_BIRD {
        let _bird = Bird::start(ASN, "");
        assert_resets(rule, "3/1");
    }
    let withheld = [&RESET_BIRD[..], &[UNALIGNED, HOST_BITS]].concat();
    let sent = [
        (SIX_PORTS, "dport 1,2,3,4,5,6;"),
        (NOT_EQUAL, "dport != 7;"),
        (TRUE, "dport true"),
        (OFFSET, "src ::1234:5678:9a00:0/104 offset 64;"),
    ];
    let long = long_rule(239);
    let with_long = [&withheld[..], &[&long]].concat();
    assert_withheld(&Bird::start(ASN, ""), "true", &with_long, &sent);
    let with_long = [&sent[..], &[(&long, "dst 192.0.2.0/25;")]].concat();
    assert_withheld(&Bird::start(ASN, ""), "'bird'", &withheld, &with_long);
}

#[test]
fn bird_misreads_an_unaligned_offset_and_ignores_host_bits() {
    if !isolate() {
        return;
    }
    let (bird, daemon) = (Bird::start(ASN, ""), peering::connect(ASN, ""));
    peering::rule(&daemon, "add", HOST_BITS);
    peering::rule(&daemon, "add", UNALIGNED);
    expect_text("src ::2468:acf1:3400:0/104 offset 65;", || bird.details());
    assert_eq!(bird.rules().len(), 1);
}

#[test]
fn a_rule_that_violates_the_encoding_never_reaches_bird() {
    if !isolate() {
        return;
    }
    let bird = Bird::start(ASN, "");
    let keys = format!("reflector-client = true\n{}", passive_neighbor(4, ASN));
    let daemon = peering::connect(ASN, &keys);
    let mut source = Neighbor::dial(daemon.address, 4, ASN);
    // The AND bit on a first term, and a DSCP in two octets.
    source.announce("nlri 080118c0000203c106 then drop");
    source.announce("nlri 090118c000020b91002e then drop");
    expect_text("\"withheld\":2", || peering::session(&daemon).to_string());
    assert_only_a_plain_rule_arrives(&daemon, &bird, "flow4 { dst 192.0.2.9/32; }");
}

#[test]
fn cautious_keeps_frrs_session_alive() {
    if !isolate() {
        return;
    }
    let six_flags = "dst 192.0.2.1 tcp-flags syn,ack,fin,rst,psh,urg then drop";
    let resets = [SIX_PORTS, six_flags, NOT_EQUAL, TRUE, OFFSET];
    for rule in resets {
        let _frr = Frr::start(ASN, ASN);
        assert_resets(rule, "3/9");
    }
    let [fits, corrupted] = [239, 240].map(long_rule_of_few_terms);
    let sent = [
        ("dst 192.0.2.1 dport 1,2,3,4,5 then drop", "= 4 , = 5;"),
        ("dst 192.0.2.1 dport <7,>7 then drop", "Port < 7 , > 7;"),
        (RESET_BIRD[0], "Packet Length = 65570;"),
        (&fits, "2001:db8::/48"),
    ];
    let withheld = [&resets[..], &[&corrupted]].concat();
    assert_withheld(&Frr::start(ASN, ASN), "'frr'", &withheld, &sent);
}

#[test]
fn frr_corrupts_the_length_of_a_long_rule_that_it_passes_on() {
    if !isolate() {
        return;
    }
    let (_frr, daemon) = (Frr::start(ASN, ASN), peering::connect(ASN, ""));
    // FRR sends each rule back, where it is listed as a second path.
    peering::rule(&daemon, "add", &long_rule_of_few_terms(239));
    expect_text("it has looped", || daemon.text("rule list"));
    peering::assert_never_down(&daemon);
    peering::rule(&daemon, "add", &long_rule_of_few_terms(240));
    expect_text("is down: MP_REACH_NLRI cannot be read", || daemon.log());
}

#[test]
fn cautious_withholds_what_gobgp_would_lose_or_misread() {
    if !isolate() {
        return;
    }
    let (gobgp, daemon) = (GoBgp::start(ASN), peering::connect(ASN, ""));
    let (fits, lost) = (long_rule(239), long_rule(240));
    peering::rule(&daemon, "add", &lost);
    assert_only_a_plain_rule_arrives(&daemon, &gobgp, "[destination: 192.0.2.9/32]");
    assert_eq!(peering::session(&daemon)["sent"], 2);
    for (rule, misread) in [(TRUE, "port: false]"), (FALSE, "port: true]")] {
        peering::rule(&daemon, "add", rule);
        expect_text(misread, || gobgp.rules().concat());
    }
    drop((gobgp, daemon));
    let withheld = [&lost, TRUE, FALSE, OFFSET, UNALIGNED];
    let sent = [
        (SIX_PORTS, "==5 ==6]"),
        (NOT_EQUAL, "port: !=7]"),
        (RESET_BIRD[0], "length: ==65570]"),
        (&fits, "==115 ==116]"),
    ];
    assert_withheld(&GoBgp::start(ASN), "'gobgp'", &withheld, &sent);
}
