//! Single rules: what is read, what is printed, and what is refused.

use floodwall_flowspec::{ExtendedCommunity, Family, MatchSpace, Nlri, Rule, RuleAttributes};
use floodwall_syntax::{RuleRecord, parse_rule, print_exact_rule, print_match, print_rule};

fn parse(text: &str) -> Rule {
    parse_rule(text).unwrap_or_else(|error| panic!("{error}"))
}

#[test]
fn known_rules_give_their_bytes_and_print_without_loss() {
    for line in include_str!("cases.jsonl").lines() {
        let case: RuleRecord = serde_json::from_str(&line.replace("\"text\"", "\"rule\"")).unwrap();
        let rule = parse(&case.rule);
        let record = RuleRecord::new(&rule.nlri, &rule.attributes);
        assert_eq!(parse(&record.rule), rule);
        assert_eq!(print_exact_rule(&rule.nlri, &rule.attributes), record.rule);
        assert_eq!(
            record,
            RuleRecord {
                rule: record.rule.clone(),
                ..case
            }
        );
    }
}

#[test]
fn spellings_print_in_one_form() {
    for (typed, printed) in [
        (
            "length 512- proto 17 dst 192.0.2.3/32 then accept # why",
            "dst 192.0.2.3 proto udp length >=512 then accept",
        ),
        (
            "PORT DNS , ntp, >= 0x400 & < 2000 THEN DROP",
            "port 53,123,>=1024&<2000 then drop",
        ),
        (
            "dport !80,==1,=2,true,5-5 then drop",
            "dport !=80,1,2,true,5-5 then drop",
        ),
        ("icmp-type echo-request then drop", "icmp-type 8 then drop"),
        (
            "icmp-type echo-request proto 58 ipv6 then drop",
            "ipv6 proto icmpv6 icmp-type 128 then drop",
        ),
        (
            "dscp ef,af41 then continue mark cs1 sample",
            "dscp 46,34 then mark 8 sample continue",
        ),
        (
            "tcp-flags !rst|fin,!( ack + syn ),=syn,0x200 then drop",
            "tcp-flags !(fin|rst),!(syn+ack),=syn,0x200 then drop",
        ),
        (
            "fragment later|first then limit 600kB/s",
            "fragment any then limit 4.8Mbit/s",
        ),
        (
            "dscp 1 then limit 1.5 KPPS limit 2GBIT/S",
            "dscp 1 then limit 2Gbit/s limit 1.5kpps",
        ),
        ("dscp 1 then limit 0bit/s", "dscp 1 then drop"),
        (
            "rd 0.1:2 dscp 1 then route-target 1.0:5",
            "rd 0.1:2 dscp 1 then accept route-target 65536:5",
        ),
        (
            "dscp 1 then large-community 1:2:3 community 65535:666, 1:2",
            "dscp 1 then accept community blackhole community 1:2 large-community 1:2:3",
        ),
        (
            "ipv6 vpn nlri 0b0009000000000001038106 then drop",
            "ipv6 rd 0009000000000001 proto tcp then drop",
        ),
    ] {
        let rule = parse(typed);
        assert_eq!(print_rule(&rule.nlri, &rule.attributes), printed);
    }
}

#[test]
fn unusual_encodings_print_as_keywords_or_exactly_in_hex() {
    for (digits, words) in [
        ("0403910006", "proto tcp"),
        ("0403910100", "proto false"),
        ("0a05b40000000100000000", "dport true"),
        ("030587ff", "dport true"),
        ("030c80f2", "fragment later"),
        ("0609a100010002", "tcp-flags false"),
        ("f003038106", "proto tcp"),
        ("030107ff", "dst 254.0.0.0/7"),
    ] {
        let exact = format!("nlri {digits} then drop");
        let Rule { nlri, attributes } = parse(&exact);
        assert_eq!(print_match(&nlri), words);
        assert_eq!(
            print_exact_rule(&nlri, &attributes),
            format!("{exact} # {words} then drop")
        );
    }
}

#[test]
fn masks_that_differ_print_differently() {
    for (digits, words) in [
        ("030c8000", "fragment false"),
        ("030c8100", "fragment true"),
        ("03098112", "tcp-flags syn+ack"),
        ("03098012", "tcp-flags syn|ack"),
    ] {
        let rule = parse(&format!("nlri {digits} then drop"));
        assert_eq!(print_match(&rule.nlri), words);
        assert_eq!(parse(&format!("{words} then drop")), rule);
    }
}

#[test]
fn a_rule_too_long_for_keywords_is_printed_in_hex() {
    let bytes = hex::decode(format!("f7d30d{}8107", "0107".repeat(1000))).unwrap();
    let nlri = Nlri::parse(Family::Flow6, &bytes).unwrap();
    let again = parse(&print_rule(&nlri, &RuleAttributes::default()));
    assert_eq!(MatchSpace::of(&again.nlri), MatchSpace::of(&nlri));
}

#[test]
fn unusual_communities_are_printed() {
    let mut rule = parse("dscp 1 then accept");
    rule.attributes.next_hop = "198.51.100.1".parse().ok();
    for (communities, actions) in [
        ("8006fbf047f42400", "limit 1Mbit/s"),
        ("80060000ff800000", "drop"),
        (
            "800600007f800000",
            "accept extended-community 800600007f800000",
        ),
        ("800c00007fc00000", "extended-community 800c00007fc00000"),
        ("0800000000000001", "mirror-ip 198.51.100.1"),
        ("8009000000000001 8009000000000001", "mark 1"),
        (
            "8009000000000002 8009000000000001",
            "extended-community 8009000000000002 extended-community 8009000000000001",
        ),
    ] {
        let community =
            |digits| ExtendedCommunity::from_bytes(&hex::decode(digits).unwrap()).unwrap();
        rule.attributes.extended_communities = communities.split(' ').map(community).collect();
        assert_eq!(
            print_rule(&rule.nlri, &rule.attributes),
            format!("dscp 1 then {actions}")
        );
    }
}

/// Checks that `marked` is refused, and that the error points just after its `^`.
fn assert_refused(marked: &str, cause: &str) {
    let error = parse_rule(&marked.replace('^', "")).expect_err(marked);
    assert!(error.message().contains(cause), "{error}");
    assert_eq!(error.column(), marked.find('^').unwrap() + 1, "{error}");
}

#[test]
fn invalid_or_ambiguous_matches_are_refused() {
    for (words, cause) in [
        ("dport 1,^70000", "up to 65535"),
        ("dport <^99999999999999999999999", "out of range"),
        ("dscp ^64", "up to 63"),
        ("length 1,^000", "leading zero"),
        ("dport ^90-80", "reversed"),
        ("dport ^-80", "not a value"),
        ("dport 80,^,81", "missing"),
        ("dport 80, ^then", "not a value"),
        ("dport 80 ^dport 81", "repeated"),
        ("^dport", "needs a value"),
        ("dst 192.0.2.1 src ^2001:db8::1", "already IPv4"),
        ("ipv6 dst ^192.0.2.1", "already IPv6"),
        (
            "dst ^192.0.2.1/24",
            "`192.0.2.0/24` for the network, or `192.0.2.1` for",
        ),
        ("dst ^2001:db8::/16-32", "host bits"),
        ("dst ^0.0.2.0/16-24", "only an IPv6 prefix"),
        ("dst 192.0.2.0/^33", "up to 32"),
        ("dst ^192.0.2", "not an IP address"),
        ("dst ^192.0.2.1, 192.0.2.2", "one prefix"),
        ("^flow-label 1", "IPv6 only"),
        ("ipv6 fragment !^dont", "IPv4 only"),
        ("ipv6 fragment ^0x1", "not one bit"),
        ("ipv6 proto ^icmp", "icmpv6"),
        ("proto ^icmpv6", "`ipv6`"),
        ("tcp-flags ^syn+ack|fin", "mixes"),
        ("tcp-flags ^!ack+syn", "two ways"),
        ("tcp-flags ^syn+!ack", "syn&!ack"),
        ("tcp-flags ^0x12", "not one bit"),
        ("fragment dont+^any", "first|later"),
        ("^dprot 80", "did you mean `dport`"),
        ("^destination 192.0.2.1", "did you mean `dst`"),
        ("proto ^upd", "did you mean `udp`"),
        ("rd ^[::1]:1 dscp 1", "AS:N"),
        ("rd 1:1 ^", "no components"),
        ("^vpn dscp 1", "rd"),
        ("nlri 03038106 ^dport 80", "beside `nlri`"),
        ("nlri ^03030106", "past the end"),
    ] {
        assert_refused(
            &format!("{} then drop", words.trim_end()).replace("^ then", "^then"),
            cause,
        );
    }
}

#[test]
fn invalid_or_ambiguous_actions_are_refused() {
    let tiny = format!("limit ^0.{}1pps", "0".repeat(400));
    let huge = format!("limit ^{}Gpps", "9".repeat(30));
    for (words, cause) in [
        ("limit ^1000", "needs a unit"),
        ("limit ^10k sample", "needs a unit"),
        ("limit ^5Mbps", "bits or bytes"),
        ("limit ^5Mb/s", "bits or bytes"),
        ("limit ^5mbit/s", "`M`"),
        ("limit ^1,5Mbit/s", "comma"),
        ("limit ^-1pps", "not a rate"),
        ("limit ^1e3pps", "unknown unit"),
        (&tiny, "too small"),
        (&huge, "too large"),
        ("^accept drop", "contradicts"),
        ("^accept limit 0pps", "contradicts"),
        ("drop ^limit 5pps", "interferes"),
        ("^limit 1pps limit 2pps", "two different packet rates"),
        (
            "^mark 1 extended-community 8009000000000002",
            "two different marks",
        ),
        (
            "^redirect-vrf 1:1 redirect-ip 192.0.2.1",
            "two different redirects",
        ),
        ("mark ^64", "up to 63"),
        ("redirect-vrf 65536:^65536", "up to 65535"),
        ("community ^65536:1", "up to 65535"),
        ("extended-community ^8006", "16 or 40"),
        ("^next-hop 192.0.2.1", "redirect-ip"),
        ("^dorp", "did you mean `drop`"),
        ("drop ^dport 80", "not an action"),
    ] {
        assert_refused(&format!("dscp 1 then {words}"), cause);
    }
}

#[test]
fn unfinished_rules_are_refused() {
    assert_refused("^", "empty");
    assert_refused("dst 192.0.2.1^", "`then` is missing");
    assert_refused("dst 192.0.2.1 ^drop", "`then` is missing");
    assert_refused("dst 192.0.2.1 then^ # drop", "needs an action");
    let error = parse_rule("dscp 1 then drop # one\ndscp 2 then drop").unwrap_err();
    assert_eq!(
        (error.line(), error.message()),
        (2, "one rule is expected, on one line")
    );
}

#[test]
fn a_rule_has_at_most_4095_octets() {
    let rule = |last| {
        format!(
            "dst 192.0.2.1 dport {}{last} then drop",
            "1000,".repeat(1362)
        )
    };
    assert_eq!(parse(&rule(1)).nlri.as_bytes().len(), 2 + 4095);
    assert_refused(
        &format!("^{}", rule(1000)),
        "4096 octets, and the limit is 4095",
    );
}

#[test]
fn an_error_shows_its_position() {
    let expected = "line 1, column 15: `dprot` is not a component; did you mean `dport`?
  |
1 | dst 192.0.2.1 dprot 80 then drop
  |               ^^^^^";
    assert_eq!(
        parse_rule("dst 192.0.2.1\tdprot 80 then drop")
            .unwrap_err()
            .to_string(),
        expected
    );
}
