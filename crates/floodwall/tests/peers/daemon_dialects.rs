//! Tests that GoBGP and ExaBGP, given a file, announce the rules that floodwall reads from it.

use std::collections::BTreeSet;
use std::process::Command;

use floodwall_dialects::{Dialect, read_rules, write_rules};
use floodwall_flowspec::Rule;
use floodwall_syntax::{parse_rule, print_rule};
use floodwall_testkit::e2e::ASN;
use floodwall_testkit::host::isolate;

use crate::exabgp::ExaBgp;
use crate::gobgp::{ALL_FAMILIES, GoBgp};
use crate::peering::{self, TRUSTED};

const FOR_BOTH: &str = "
    dst 192.0.2.0/24 src 198.51.100.128/25 proto tcp,47 port 80,8000-8080 dport >1023 sport !=22 then drop
    dst 192.0.2.1 proto icmp icmp-type 3 icmp-code <5 length <=1500 dscp 46 then limit 8kbit/s
    dst 192.0.2.2 tcp-flags syn&!ack,fin+psh+urg,!(rst+ack),ece,=cwr then mark 10 sample continue
    dst 192.0.2.3 fragment dont,first&!last,later+last,!(first|later) then sample
    dst 192.0.2.4 port true length false then continue
    dst 192.0.2.5 tcp-flags true fragment false then limit 1.5B/s
    dst 192.0.2.6 proto 4,94 then accept community 65000:80,no-export large-community 65000:1:2
    dst 192.0.2.7 then limit 90000Gbit/s redirect-vrf 65000:4294967295
    dst 192.0.2.8 then redirect-vrf 65546:7
    dst 192.0.2.10 then redirect-vrf 198.51.100.1:7
    dst 192.0.2.11 then extended-community 8006fbf0449c5000
    dst 0.0.0.0/0 sport 0 then drop
    dst ::/0 sport 0 then drop
    dst 2001:db8::/32 src 2001:db8:f::/48 proto icmpv6 icmp-type 128 dscp 8 fragment first flow-label 7,1000000 then drop
    rd 65000:1 dst 192.0.2.0/24 then drop route-target 65000:1,198.51.100.1:5,65546:1,0.5:1
    rd 65546:2 dst 192.0.2.0/24 then accept route-target 65000:1
    rd 192.0.2.1:2 dst 2001:db8::/32 then mark 1 route-target 65000:2
";

const FOR_GOBGP: &str = "
    dst 192.0.2.9 then redirect-vrf 0.5:7
    ipv6 proto udp sport 11211 then drop
    rd 0.5:1 dst 192.0.2.0/24 then drop
";

const FOR_EXABGP: &str = "
    dst 203.0.113.1 tcp-flags ns,0x200 then limit 1kpps limit 1Mbit/s
    dst 203.0.113.2 then redirect-ip 198.51.100.9 redirect-ip 198.51.100.10
    dst 203.0.113.3 then mirror-ip 198.51.100.9 route-target 65000:1
    dst 203.0.113.4 then extended-community 0800000000000000 next-hop 198.51.100.9
    dst 203.0.113.5 then extended-community 0800000000000001 next-hop 198.51.100.9
    dst 203.0.113.6 then accept extended-community 0003fbf000000002,0702000000fe80fe,4300000000000001
    dst 2001:db8::1 then redirect-ip 2001:db8:f::9 mark 3
    dst 2001:db8::2 then extended-community 0800000000000000 next-hop 2001:db8:f::9
    dst ::ffff:192.0.2.1 then drop
    dst 203.0.113.7 then drop interface-set 65000:1,non-transitive:input-output:4200000000:16383
";

/// Forms that floodwall reads but never writes.
const GOBGP_SCRIPT: &str = r#"
    echo "it's begun" # and isn't over
    gobgp global rib add match destination 203.0.113.77/26 port 80,443 \>1023 '&' "<2000" \
        protocol ipip tcp-flags '=S &!A' then discard -a flow4 >/dev/null 2>&1
    gobgp -u 127.0.0.1 global rib -a ipv4-flow add match source 203.0.113.1 fragment not-a-fragment
    gobgp global rib --address-family=flow4 add match destination 203.0.113.2 then mark 100; true
    gobgp global rib -a ipv6-flowspec add match destination 2001:db8::9 then redirect 2001:db8::1:100
    gobgp global rib -a flow4 add match destination 203.0.113.3 then discard
    gobgp global rib -a flow4 del match destination 203.0.113.3
    gobgp g r a -aflow4 match destination 203.0.113.4 port == 53 '> 1024 & < 2000' tcp-flags '= S' '& ! A'
"#;

const EXABGP_LINES: &str = "\
announce flow route destination 198.51.100.1/32 protocol [ udp ] source-port [ =ntp ] rate-limit 9600 mark 10 \n\
announce flow route {\\n match {\\n destination 198.51.100.9/32;\\n port [ netbios_ssn 3com-tsmux ];\\n }\\n then {\\n discard;\\n }\\n }
announce flow route { match { destination 198.51.100.2/32; protocol =tcp; tcp-flags SYN FIN; } then { discard; } }
announce flow route { match { destination 198.51.100.3/32; port [=80 >=90&<=99]; port 0x1f90; } then { copy 192.0.2.9; } }
announce flow route { match { source 198.51.100.4/32; } then { community 1:1; community 2:2; extended-community [ 1:2 target:5L:7 origin:5:1.2.3.4 ]; } }
announce flow route { match { source 198.51.100.5/32; } scope { interface-set [ non-transitive:input-output:70000:9 ]; } then { rate-limit 9999999999999; } }
announce flow route { match { source 2001:db8:5::/48; icmp-type echo-request; traffic-class 101; None } then { discard; } }
";

/// Returns `FOR_BOTH`, `ours` and the longest rule that GoBGP can send, written in `dialect`.
fn write_dialect(ours: &str, dialect: Dialect) -> String {
    let ports: Vec<_> = (0..77)
        .map(|index| (1000 + 2 * index).to_string())
        .collect();
    let mut rules = read_rules(format!("{FOR_BOTH}{ours}").as_bytes(), None).unwrap();
    rules.push(
        parse_rule(&format!(
            "dst 192.0.2.99 port {} then drop",
            ports.join(",")
        ))
        .unwrap(),
    );
    assert_eq!(rules.last().unwrap().nlri.as_bytes().len(), 239);
    let mut file = Vec::new();
    write_rules(&rules, dialect, &mut file).unwrap();
    String::from_utf8(file).unwrap()
}

fn expect_announced(file: &str, send_file: impl FnOnce()) {
    let daemon = peering::connect(ASN, &format!("{ALL_FAMILIES}{TRUSTED}"));
    send_file();
    let print = |rule: &Rule| print_rule(&rule.nlri, &rule.attributes);
    let rules = read_rules(file.as_bytes(), None).unwrap_or_else(|errors| panic!("{errors}"));
    let texts: Vec<_> = rules.iter().map(print).collect();
    peering::expect_imported(
        &daemon,
        &texts.iter().map(String::as_str).collect::<Vec<_>>(),
    );
    peering::assert_never_down(&daemon);
}

#[test]
fn gobgp_announces_what_we_read_and_write() {
    if !isolate() {
        return;
    }
    let gobgp = GoBgp::start(ASN);
    let script = write_dialect(FOR_GOBGP, Dialect::Gobgp) + GOBGP_SCRIPT;
    expect_announced(&script, || {
        let output = Command::new("sh").args(["-exc", &script]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    });
    let tables = ["flow4", "flow6", "flowvpn4", "flowvpn6"]
        .map(|family| gobgp.command(&format!("global rib -a {family} -j")));
    let sorted_texts = |file: &str| {
        let rules = read_rules(file.as_bytes(), None).unwrap_or_else(|errors| panic!("{errors}"));
        BTreeSet::from_iter(
            rules
                .iter()
                .map(|rule| print_rule(&rule.nlri, &rule.attributes)),
        )
    };
    assert_eq!(sorted_texts(&tables.concat()), sorted_texts(&script));
}

#[test]
fn exabgp_announces_what_we_read_and_write() {
    if !isolate() {
        return;
    }
    let exabgp = ExaBgp::start(ASN);
    let lines = write_dialect(FOR_EXABGP, Dialect::Exabgp) + EXABGP_LINES;
    expect_announced(&lines, || exabgp.send(&lines));
}
