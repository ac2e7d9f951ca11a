//! Tests rules that other implementations got wrong, from UPDATE bytes to verdicts on a veth.

use floodwall_flowspec::Family::{self, Flow4, Flow6};
use floodwall_testkit::e2e::{
    ASN, DROP, Daemon, Neighbor, VETH_FILTER, Veth, actions, attribute, eventually,
    passive_neighbor,
};

/// The rule for 192.0.2.0/24.
const PREFIX: &str = "050118c00002";
/// The rule for 198.51.100.0/24.
const OTHER_PREFIX: &str = "050118c63364";

/// One UPDATE, and its expected results.
struct UpdateCase {
    family: Family,
    nlris: String,
    next_hop: &'static str,
    attributes: String,
    /// The state of each listed rule, and a part of its text.
    rows: Vec<(&'static str, &'static str)>,
    /// Text that the UPDATE must add to the log.
    logged: Option<&'static str>,
    dropped: Vec<&'static str>,
    passed: Vec<&'static str>,
}

/// Returns a case that announces drop rules, with no expectations yet.
fn update(family: Family, nlris: &str) -> UpdateCase {
    UpdateCase {
        family,
        nlris: nlris.into(),
        next_hop: "",
        attributes: actions(DROP),
        rows: vec![],
        logged: None,
        dropped: vec![],
        passed: vec![],
    }
}

/// Returns a case that announces the rule for 192.0.2.0/24 with this action.
fn action(community: &str) -> UpdateCase {
    UpdateCase {
        attributes: actions(community),
        ..update(Flow4, PREFIX)
    }
}

impl UpdateCase {
    fn lists(mut self, state: &'static str, words: &'static str) -> Self {
        self.rows.push((state, words));
        self
    }

    fn active(self, words: &'static str) -> Self {
        self.lists("active", words)
    }

    fn logs(self, words: &'static str) -> Self {
        Self {
            logged: Some(words),
            ..self
        }
    }

    fn drops(self, packets: &[&'static str]) -> Self {
        Self {
            dropped: packets.into(),
            ..self
        }
    }

    fn passes(self, packets: &[&'static str]) -> Self {
        Self {
            passed: packets.into(),
            ..self
        }
    }
}

/// Runs the cases in turn over one session, which must survive them all.
fn check(cases: impl IntoIterator<Item = UpdateCase>) {
    // This rule sorts last and is sent last, so once it is listed, the case's rules are too.
    const LAST: &str = "0701200020010dff";
    let Some(veth) = Veth::isolated() else { return };
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + VETH_FILTER));
    let mut neighbor = Neighbor::dial_minimal(daemon.address, 0);
    for case in cases {
        println!("{} with {}", case.nlris, case.attributes);
        let log_before = daemon.log().len();
        neighbor.announce_hex(case.family, &case.nlris, case.next_hop, &case.attributes);
        neighbor.announce_drop(Flow6, LAST);
        let rows = eventually(|| {
            let mut rows = daemon.json("rule list").as_array().unwrap().clone();
            rows.pop_if(|row| row["nlri"] == LAST)
                .map(|_| rows)
                .ok_or(daemon.log())
        });

        let text = daemon.text("rule list");
        assert_eq!(rows.len(), case.rows.len(), "{text}");
        for ((row, line), (state, words)) in rows.iter().zip(text.lines().skip(1)).zip(&case.rows) {
            let [id, nlri, rule] = ["id", "nlri", "rule"].map(|key| row[key].as_str().unwrap());
            assert!(row["state"] == *state && rule.contains(words), "{row}");
            assert!(case.nlris.contains(nlri), "{row}");
            assert!(*state == "active" || row["reason"].is_string(), "{row}");
            assert_eq!(daemon.json(&format!("rule show {id}"))["rule"], rule);
            for shown in [line, &daemon.text(&format!("rule show {id}"))] {
                assert!(
                    [id, state, rule].iter().all(|part| shown.contains(part)),
                    "{shown}"
                );
            }
        }
        let log = daemon.log().split_off(log_before);
        assert!(case.logged.is_none_or(|words| log.contains(words)), "{log}");
        veth.expect(&case.dropped, &case.passed);

        for row in rows {
            neighbor.withdraw_hex(case.family, row["nlri"].as_str().unwrap());
        }
        neighbor.withdraw_hex(Flow6, LAST);
        daemon.expect_rules(&[]);
        veth.expect(&[], &case.dropped);
    }
}

#[test]
fn long_rules_keep_their_last_term() {
    let long = |head: &str, terms: usize| format!("{head}{}817b", "0135".repeat(terms));
    let verdicts = |case: UpdateCase| {
        (case.drops(&["192.0.2.1 dport=53", "192.0.2.1 dport=123"])).passes(&["192.0.2.1 dport=80"])
    };
    let rules = [
        long("ef0120c000020105", 115),
        long("f0f00118c0000205", 116),
        long("f0f10120c000020105", 116),
        long("f0ff0120c000020105", 123),
        long("f1000118c0000205", 124),
        long("f3e80118c0000205", 496),
    ];
    let together = update(Flow4, &(rules[3..].concat() + OTHER_PREFIX))
        .active("123")
        .active("123")
        .active("123")
        .active("dst 198.51.100.0/24 then drop")
        .drops(&["192.0.2.1 dport=123", "192.0.2.2 dport=123", "198.51.100.1"])
        .passes(&["192.0.2.1 dport=80"]);
    let alone = rules.map(|rule| verdicts(update(Flow4, &rule).active("123")));
    check(alone.into_iter().chain([together]));
}

#[test]
fn a_malformed_rule_is_skipped_and_those_beside_it_are_not() {
    let skipped = |nlri: &'static str| {
        update(Flow4, &format!("{nlri}080118c63364038111"))
            .active("dst 198.51.100.0/24 proto udp then drop")
            .logs(if nlri == "00" {
                "skipped a malformed rule"
            } else {
                nlri
            })
            .drops(&["198.51.100.1"])
            .passes(&[
                "192.0.2.1 src=198.51.100.1",
                "192.0.2.1 src=203.0.113.1",
                "192.0.2.1 tcp=S",
                "198.51.100.1 tcp=S",
            ])
    };
    check([
        skipped("080118c00002030106"),               // no end of the list
        skipped("00"),                               // no component
        skipped("0f0118c000020218c633640218cb0071"), // a component twice
        skipped("080381110118c00002"),               // out of order
        skipped("080118c00002c88101"),               // an unknown type
        (update(Flow4, "080118c00002038111").active("proto udp"))
            .drops(&["192.0.2.1"])
            .passes(&["192.0.2.1 tcp=S"]),
    ]);
}

#[test]
fn ipv6_flow_labels_and_protocols() {
    const TCP_AND_UDP: [&str; 4] = [
        "2001:db8::1",
        "2001:db8::1 tcp=S",
        "2001:db8::1 options",
        "2001:db8::1 tcp=S options",
    ];
    check([
        (update(Flow6, "0d01200020010db80da1000abcde").active("flow-label 703710"))
            .drops(&["2001:db8::1 label=abcde", "2001:db8::1 label=abcde dscp=63"])
            .passes(&["2001:db8::1 label=0bcde"]),
        (update(Flow6, "0a01200020010db80d8107").active("flow-label 7"))
            .drops(&["2001:db8::1 label=7"])
            .passes(&["2001:db8::1 label=10007"]),
        (update(Flow6, "0c01200020010db80301068111").active("proto tcp,udp"))
            .drops(&TCP_AND_UDP)
            .passes(&["2001:db8::1 icmp=128"]),
        (update(Flow6, "0f01200020010db80301068111078180").active("icmp-type"))
            .passes(&[&TCP_AND_UDP[..], &["2001:db8::1 icmp=128"]].concat()),
    ]);
}

#[test]
fn tcp_flags_are_all_of_or_any_of() {
    const PACKETS: [&str; 6] = [
        "192.0.2.1 tcp=SA",
        "192.0.2.1 tcp=SAP",
        "192.0.2.1 tcp=S",
        "192.0.2.1 tcp=A",
        "192.0.2.1 tcp=R",
        "192.0.2.1",
    ];
    let case = |nlri, words, dropped| {
        let (dropped, passed) = PACKETS.split_at(dropped);
        update(Flow4, nlri)
            .active(words)
            .drops(dropped)
            .passes(passed)
    };
    check([
        case("080118c00002098112", "tcp-flags syn+ack", 2),
        case("080118c00002098012", "tcp-flags syn|ack", 4),
    ]);
}

#[test]
fn fragment_masks_of_two_bits_no_bits_and_reserved_bits() {
    let [whole, first, middle, last] = [
        "192.0.2.1",
        "192.0.2.1 first",
        "192.0.2.1 middle",
        "192.0.2.1 last",
    ];
    let case = |nlri, dropped: &[&'static str]| {
        let mut passed = vec![whole, first, middle, last, "198.51.100.1 last"];
        passed.retain(|packet| !dropped.contains(packet));
        update(Flow4, nlri)
            .active("fragment")
            .drops(dropped)
            .passes(&passed)
    };
    check([
        case("0a0118c000020c00048008", &[first, last]),
        case("080118c000020c800c", &[first, last]),
        case("080118c000020c810c", &[]),
        case("080118c000020c8002", &[middle, last]),
        case("080118c000020c8000", &[]),
        case("080118c000020c8100", &[whole, first, middle, last]),
        case("080118c000020c80f2", &[middle, last]),
        (update(Flow6, "0a01200020010db80c8103").active("fragment"))
            .drops(&["2001:db8::1 middle", "2001:db8::1 last"])
            .passes(&["2001:db8::1", "2001:db8::1 first"]),
        (update(Flow4, "080118c000020b81ee").active("dscp"))
            .drops(&["192.0.2.1 dscp=46"])
            .passes(&["192.0.2.1", "192.0.2.1 dscp=47"]),
    ]);
}

#[test]
fn only_a_rate_of_zero_or_less_drops() {
    let packet = &["192.0.2.1"];
    check([
        action("8006fbf047f42400")
            .active("limit 1Mbit/s")
            .passes(packet),
        action("8006fbf000000000").active("drop").drops(packet),
        action("80060000ff800000").active("drop").drops(packet),
        action("800600007f800000")
            .active("192.0.2.0/24")
            .passes(packet),
        action("800600007fc00000")
            .logs("not a number")
            .passes(packet),
        action("800c00007fc00000")
            .logs("not a number")
            .passes(packet),
    ]);
}

#[test]
fn a_redirect_that_leads_nowhere_is_unenforced_and_never_a_drop() {
    const IPV6_TARGET: &str = "000d20010db80000000000000000000000010064";
    let ipv6 = |target| UpdateCase {
        attributes: attribute(0xc0, 25, target),
        ..update(Flow6, "0701200020010db8")
    };
    let next_hop = UpdateCase {
        next_hop: "c6336401",
        ..action("0800000000000000")
    };
    let cases = [
        action("8008fbf000010000").lists("unenforced", "redirect-vrf 64496:65536"),
        action("8208000100000064").lists("unenforced", "redirect-vrf 65536:100"),
        action("8108c63364010064").lists("unenforced", "redirect-vrf 198.51.100.1:100"),
        action("010cc63364010000").lists("unenforced", "redirect-ip 198.51.100.1"),
        next_hop.lists("unenforced", "redirect-ip 198.51.100.1"),
        ipv6(IPV6_TARGET).lists("unenforced", "redirect-vrf [2001:db8::1]:100"),
        ipv6(&IPV6_TARGET[..38]).logs("treated an UPDATE as a withdrawal"),
    ];
    check(cases.map(|case| case.passes(&["192.0.2.1", "2001:db8::1"])));
}
