//! Loads our scripts into a real `nft`, and sends packets over a veth in an isolated namespace.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use floodwall_dialects::Dialect::Nftables;
use floodwall_flowspec::reference::ReferenceMatcher;
use floodwall_flowspec::{Frame, IpVersion, Nlri, Packet, Prefix, Rule};
use floodwall_syntax::{parse_actions, parse_rule};
use floodwall_testkit::host::{ip, isolate};
use floodwall_testkit::{Framing, RuleGenerator, frame};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, sendto, socket};
use nix::unistd::Pid;

use crate::{assert_inexpressible, convert, write};

/// Records each frame's number before the rules, and its number and DSCP after them. Then drops it.
const OBSERVER: &str = "
    table inet observer
    delete table inet observer
    table inet observer {
        set came { typeof @ll,64,32; flags dynamic; }
        set passed { typeof @ll,64,32 . @nh,0,32; flags dynamic; }
        chain before { type filter hook prerouting priority -500; add @came { @ll,64,32 }; }
        chain after { type filter hook prerouting priority -410; add @passed { @ll,64,32 . @nh,0,32 }; drop; }
    }";

/// The limits here do not refill during a test: they pass one packet, or 9000 bytes.
const ACTIONS: [&str; 10] = [
    "accept",
    "drop",
    "drop continue",
    "continue",
    "mark 9",
    "mark 46 continue",
    "mark 0 continue",
    "limit 0.00027778pps continue",
    "limit 0.00027778B/s continue",
    "limit 0.00027778B/s mark 63",
];

fn nft(arguments: &str, input: &str) -> String {
    let mut command = Command::new("nft");
    command.args(arguments.split(' ')).stdin(Stdio::piped());
    let mut child = (command.stdout(Stdio::piped()).spawn()).expect("nftables is installed");
    (child.stdin.take().unwrap().write_all(input.as_bytes())).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "nft {arguments} failed");
    String::from_utf8(output.stdout).unwrap()
}

fn set_up_veth() -> bool {
    let isolated = isolate();
    if isolated {
        ip("link add out0 mtu 9000 type veth peer in0 mtu 9000 address 02:00:00:00:00:02");
        for link in ["out0", "in0"] {
            ip(&format!("link set {link} addrgenmode none"));
            ip(&format!("link set {link} up"));
        }
        // Each CPU has a queue of its own, and frames must stay in order.
        let mut here = CpuSet::new();
        here.set(sched_getcpu().unwrap()).unwrap();
        sched_setaffinity(Pid::from_raw(0), &here).unwrap();
    }
    isolated
}

/// Returns the numbers in each element of one of the observer's sets.
fn elements(set: &str) -> Vec<Vec<u32>> {
    let listing = nft(&format!("list set inet observer {set}"), "");
    let (_, listed) = listing.split_once("elements = {").unwrap_or_default();
    let number = |word: &str| u32::from_str_radix(word.trim().strip_prefix("0x")?, 16).ok();
    let each = listed
        .split(['}', ','])
        .map(|one| one.split('.').map(number).collect::<Option<_>>());
    each.flatten().collect()
}

/// Loads `rules`, sends `frames`, and returns the DSCP of each, or `None` if it was dropped.
fn verdicts(rules: &[Rule], frames: &[Vec<u8>]) -> Vec<Option<u8>> {
    nft("-f -", &(write(Nftables, rules).unwrap() + OBSERVER + "\n"));
    let links = nix::ifaddrs::getifaddrs().unwrap();
    let mut links = links.filter(|link| link.interface_name == "out0");
    let out = links
        .find_map(|link| link.address?.as_link_addr().copied())
        .unwrap();
    let sender = socket(
        AddressFamily::Packet,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        None,
    )
    .unwrap();
    // Send one extra frame. Once it has arrived, all the others have been processed.
    for (number, frame) in frames.iter().chain(&frames[..1]).enumerate() {
        let frame = [&frame[..8], &(number as u32).to_be_bytes(), &frame[12..]].concat();
        sendto(sender.as_raw_fd(), &frame, &out, MsgFlags::empty()).unwrap();
    }
    let deadline = Instant::now() + Duration::from_secs(60);
    while elements("came").len() <= frames.len() {
        assert!(Instant::now() < deadline, "some frames never came");
    }
    let dscp = |first: u32| (first >> if first >> 28 == 4 { 18 } else { 22 } & 0x3f) as u8;
    let passed = elements("passed")
        .into_iter()
        .map(|pair| (pair[0], dscp(pair[1])));
    let passed: HashMap<_, _> = passed.collect();
    Vec::from_iter((0..frames.len() as u32).map(|number| passed.get(&number).copied()))
}

/// Moves an address into 198.18.0.0/15, which is for tests, or into 2001:db8::/32.
fn confined(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(own) => IpAddr::V4((0xc612_0000 | own.to_bits() & 0x1_ffff).into()),
        IpAddr::V6(own) => IpAddr::V6((0x2001_0db8 << 96 | own.to_bits() << 32 >> 32).into()),
    }
}

fn random_rule(tangle: &mut RuleGenerator) -> Rule {
    let mut flow = tangle.nlri().to_flow();
    for prefix in [&mut flow.destination, &mut flow.source]
        .into_iter()
        .flatten()
    {
        *prefix =
            Prefix::new(confined(prefix.address()), prefix.offset(), prefix.length()).unwrap();
    }
    let attributes = parse_actions(tangle.rng.choice(ACTIONS).unwrap()).unwrap();
    let nlri = flow.encode().unwrap();
    Rule { nlri, attributes }
}

/// Builds a frame whose IP headers are whole, though its transport header may be truncated.
fn random_frame(tangle: &mut RuleGenerator) -> Vec<u8> {
    let (mut packet, mut wrapping) = (tangle.packet(), tangle.framing());
    (packet.source, packet.destination) = (confined(packet.source), confined(packet.destination));
    wrapping.vlan_tags = 0;
    // Avoid the documented limits: AH, a second fragment header, and a chain of about a dozen.
    wrapping
        .extensions
        .retain(|&(kind, _)| kind != 51 && kind != 44);
    wrapping.extensions.truncate(11);
    let bare = Packet {
        length: 0,
        transport: None,
        ..packet
    };
    let headers = frame(&bare, &wrapping).len() as u32 - 14 - 20;
    packet.length = match tangle.rng.u8(..8) {
        0 => headers + tangle.rng.choice([0, 3, 4, 7, 8, 19, 20]).unwrap(),
        _ => packet.length.clamp(headers, 1500),
    };
    frame(&packet, &wrapping)
}

/// Returns the reference matcher's verdicts, with the rate limits of [`ACTIONS`] applied.
fn expected(rules: &[Rule], frames: &[Vec<u8>]) -> Vec<Option<u8>> {
    let actions = |rule: &Rule| (rule.nlri.clone(), rule.attributes.actions().unwrap());
    let actions = BTreeMap::from_iter(rules.iter().map(actions));
    let mut matcher = ReferenceMatcher::default();
    (actions.clone().into_iter()).for_each(|(nlri, actions)| matcher.insert(nlri, actions));
    let mut spent = HashMap::<(Nlri, u32), u32>::new();
    let mut verdict = |frame: &Vec<u8>| {
        let Frame::Ip(packet) = Frame::from_ethernet(frame) else {
            panic!("{frame:x?} is not IP");
        };
        let result = matcher.evaluate(&packet);
        let mut conforms = |rule: Option<&Nlri>, capacity: u32, cost: u32| {
            let Some(rule) = rule else { return true };
            let spent = spent.entry((rule.clone(), capacity)).or_default();
            let fits = *spent + cost <= capacity;
            *spent += if fits { cost } else { 0 };
            fits
        };
        let bytes = result
            .rules
            .iter()
            .find(|nlri| actions[nlri].byte_rate.is_some());
        let packets = result
            .rules
            .iter()
            .find(|nlri| actions[nlri].packet_rate.is_some());
        (!result.dropped && conforms(bytes, 9000, packet.length) && conforms(packets, 1, 1)).then(
            || {
                matcher
                    .combined_actions(&result)
                    .mark
                    .unwrap_or(packet.dscp)
            },
        )
    };
    frames.iter().map(&mut verdict).collect()
}

#[test]
fn real_nft_agrees_with_the_reference_matcher() {
    if !set_up_veth() {
        return;
    }
    let mut dropped = 0;
    for mut tangle in RuleGenerator::all() {
        for count in [4, 15, 60] {
            let rules: Vec<_> = (0..count).map(|_| random_rule(&mut tangle)).collect();
            let frames: Vec<_> = (0..500).map(|_| random_frame(&mut tangle)).collect();
            let (found, expected) = (verdicts(&rules, &frames), expected(&rules, &frames));
            for (frame, (found, expected)) in frames.iter().zip(found.into_iter().zip(expected)) {
                let (packet, script) = (Frame::from_ethernet(frame), || write(Nftables, &rules));
                assert_eq!(
                    found,
                    expected,
                    "{tangle}: {packet:?} in\n{}",
                    script().unwrap()
                );
                dropped += usize::from(found.is_none());
            }
        }
    }
    assert!(
        (1500..13500).contains(&dropped),
        "{dropped} of 15000 were dropped"
    );
}

/// Tries one rule at a time, so that none hides another, on every kind of packet.
#[test]
fn each_component_holds_for_the_packets_that_it_should() {
    if !set_up_veth() {
        return;
    }
    let matches = [
        "port true",
        "sport !=53",
        "icmp-type !=3",
        "icmp-code 0,8-46",
        "tcp-flags !syn",
        "tcp-flags syn+ack,ns",
        "proto !=6",
        "length 100-256,576",
        "dscp 3-8,46",
        "dscp 8-46",
        "fragment first",
        "fragment later&!last",
        "fragment last",
        "fragment !any",
    ];
    for mut tangle in RuleGenerator::all().take(2) {
        let frames: Vec<_> = (0..500).map(|_| random_frame(&mut tangle)).collect();
        let (family, own) = match tangle.packet().version() {
            IpVersion::V4 => ("ipv4", ["fragment dont", "fragment !dont&!later"]),
            IpVersion::V6 => (
                "ipv6",
                ["flow-label 53-256", "flow-label 0,255-443,1048575"],
            ),
        };
        for words in matches.into_iter().chain(own) {
            let rules = [parse_rule(&format!("{family} {words} then drop")).unwrap()];
            let expected = expected(&rules, &frames);
            assert!(expected.contains(&None), "{family} {words} is not tried");
            assert!(verdicts(&rules, &frames) == expected, "{family} {words}");
        }
    }
}

#[test]
fn nothing_is_done_to_a_packet_whose_ah_hides_which_rule_applies() {
    if !set_up_veth() {
        return;
    }
    let mut tangle = RuleGenerator::all().nth(1).unwrap();
    let address = "2001:db8::1".parse().unwrap();
    let packet = Packet {
        source: address,
        destination: address,
        protocol: Some(17),
        length: 200,
        dscp: 1,
        ..tangle.packet()
    };
    let extensions = vec![(51, 24)];
    let frames = [frame(
        &packet,
        &Framing {
            extensions,
            ..Framing::default()
        },
    )];
    for (first, verdict) in [
        ("dst 2001:db8::1 proto udp then accept", Some(1)),
        ("dst 2001:db8::1 proto ah then drop", Some(5)),
        ("dst 2001:db8::1 then drop", None),
    ] {
        let rules = [first, "dst 2001:db8::/32 then mark 5"].map(|text| parse_rule(text).unwrap());
        assert_eq!(verdicts(&rules, &frames), [verdict], "{first}");
    }
}

#[test]
fn rates_are_written_in_units_that_nft_takes() {
    let rules = [
        "dport 1 then limit 100Gbit/s limit 10Mpps",
        "dport 2 then limit 1.5B/s limit 0.5pps",
    ];
    let script = convert(Nftables, &rules).unwrap();
    for limit in [
        "rate over 12499999744 bytes/second burst 0 bytes",
        "rate over 10000000/second burst 1000000 packets",
        "rate over 90 bytes/minute burst 8910 bytes",
        "rate over 30/minute burst 1 packets",
    ] {
        assert!(script.contains(limit), "{script}");
    }
    if isolate() {
        nft("-f -", &script);
    }
    assert_inexpressible(
        Nftables,
        &[
            ("dport 1 then redirect-vrf 1:1", "redirect"),
            ("dport 1 then drop sample", "sample"),
            (
                "dport 1 then drop extended-community 07020000fde84001",
                "interface set",
            ),
            ("dport 1 then limit 400Gbit/s", "bytes a second"),
            ("rd 1:1 dport 1 then drop", "route distinguisher"),
        ],
    );
}
