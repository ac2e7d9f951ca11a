//! Runs ExaBGP, and tests exchanging rules with it.

use std::collections::BTreeSet;
use std::fs::OpenOptions;
use std::io::Write;

use floodwall_testkit::e2e::{ASN, ServerProcess};
use floodwall_testkit::host::isolate;

use crate::gobgp::ALL_FAMILIES;
use crate::peering::{self, OTHER_ASN, RuleCase, RuleOriginator, RuleReceiver, TRUSTED};

const COMMAND: &str = "env exabgp_daemon_user=root exabgp_daemon_drop=false \
    exabgp_api_cli=false exabgp_api_ack=false exabgp {folder}/config";

pub struct ExaBgp {
    process: ServerProcess,
}

impl ExaBgp {
    pub fn start(asn: u32) -> Self {
        // `tail` exits once ExaBGP stops reading from it.
        let config = format!(
            "process commands {{
                run /usr/bin/tail -n +1 -f {{folder}}/commands;
                encoder text;
            }}
            process updates {{
                run /bin/cp /dev/stdin {{folder}}/updates;
                encoder text;
            }}
            neighbor 127.0.0.1 {{
                router-id 192.0.2.2; local-address 127.0.0.2; local-as {asn}; peer-as {ASN};
                passive true; listen 179;
                family {{ ipv4 flow; ipv6 flow; ipv4 flow-vpn; ipv6 flow-vpn; }}
                api sending {{ processes [ commands ]; }}
                api receiving {{ processes [ updates ]; receive {{ parsed; update; }} }}
            }}\n"
        );
        let files = [("config", &*config), ("commands", ""), ("updates", "")];
        let process = peering::start_peer(COMMAND, &files);
        Self { process }
    }

    fn send_rule(&self, verb: &str, rule: &str) {
        self.send(&format!("{verb} flow route {{ {rule} }}\n"));
    }

    /// Sends whole lines to ExaBGP's API.
    pub fn send(&self, lines: &str) {
        let path = self.process.path("commands");
        let mut file = OpenOptions::new().append(true).open(path).unwrap();
        file.write_all(lines.as_bytes()).unwrap();
    }
}

impl RuleOriginator for ExaBgp {
    fn announce(&mut self, rule: &str) {
        self.send_rule("announce", rule);
    }

    fn withdraw(&mut self, rule: &str) {
        self.send_rule("withdraw", rule);
    }
}

impl RuleReceiver for ExaBgp {
    /// Returns only the matches, from the lines that ExaBGP prints for each UPDATE.
    fn rules(&self) -> Vec<String> {
        let updates = std::fs::read_to_string(self.process.path("updates")).unwrap();
        let mut rules = BTreeSet::new();
        for line in updates.split_inclusive('\n') {
            let Some((head, rule)) = line
                .strip_suffix('\n')
                .and_then(|it| it.split_once(" flow "))
            else {
                continue;
            };
            let rule = rule.split(" origin ").next().unwrap().trim();
            match head.contains("withdrawn") {
                true => rules.remove(rule),
                false => rules.insert(rule),
            };
        }
        rules.into_iter().map(String::from).collect()
    }
}

const fn case(ours: &'static str, input: &'static str) -> RuleCase {
    let shown = input;
    RuleCase { ours, input, shown }
}

const CASES: &[RuleCase] = &[
    case(
        "dst 192.0.2.0/24 src 198.51.100.128/25 proto tcp port 80,8000-8080 dport >1023 sport !=22 tcp-flags syn&!ack length <=1500 dscp 46 fragment dont then drop",
        "match { destination 192.0.2.0/24; source 198.51.100.128/25; protocol tcp; port [ =80 >=8000&<=8080 ]; destination-port >1023; source-port !=22; tcp-flags [ syn&!ack ]; packet-length <=1500; dscp 46; fragment dont-fragment; } then { discard; }",
    ),
    case(
        "dst 192.0.2.1 proto icmp icmp-type 3 icmp-code 4 then limit 76.8kbit/s",
        "match { destination 192.0.2.1/32; protocol icmp; icmp-type 3; icmp-code 4; } then { rate-limit 9600; }",
    ),
    case(
        "dst 192.0.2.2 then mark 10 sample continue",
        "match { destination 192.0.2.2/32; } then { mark 10; action sample-terminal; }",
    ),
    case(
        "dst 192.0.2.3 then redirect-vrf 65000:666",
        "match { destination 192.0.2.3/32; } then { redirect 65000:666; }",
    ),
    case(
        "dst 192.0.2.4 then redirect-ip 198.51.100.9",
        "match { destination 192.0.2.4/32; } then { redirect-to-nexthop-ietf 198.51.100.9; }",
    ),
    case(
        "dst 192.0.2.5 then redirect-ip 198.51.100.9",
        "match { destination 192.0.2.5/32; } then { redirect 198.51.100.9; }",
    ),
    case(
        "dst 192.0.2.7 then mirror-ip 198.51.100.9",
        "match { destination 192.0.2.7/32; } then { copy 198.51.100.9; }",
    ),
    case(
        "dst 192.0.2.6 then accept community 65000:80 large-community 65000:1:2",
        "match { destination 192.0.2.6/32; } then { accept; community [ 65000:80 ]; large-community [ 65000:1:2 ]; }",
    ),
    case(
        "dst 2001:db8::/32 src 2001:db8:f::/48 proto tcp port 443 dport 1-1023 sport >=1024 tcp-flags !rst length >1280 dscp 8 fragment first flow-label 1000000 then drop",
        "match { destination 2001:db8::/32; source 2001:db8:f::/48; next-header tcp; port =443; destination-port >=1&<=1023; source-port >=1024; tcp-flags !rst; packet-length >1280; traffic-class 8; fragment first-fragment; flow-label 1000000; } then { discard; }",
    ),
    case(
        "dst 2001:db8::1 proto icmpv6 icmp-type 128 icmp-code 0 then redirect-ip 2001:db8:f::9",
        "match { destination 2001:db8::1/128; next-header 58; icmp-type 128; icmp-code 0; } then { redirect-to-nexthop-ietf 2001:db8:f::9; }",
    ),
    case(
        "rd 65000:1 dst 192.0.2.0/24 proto udp then drop route-target 65000:1",
        "rd 65000:1; match { destination 192.0.2.0/24; protocol udp; } then { discard; extended-community [ target:65000:1 ]; }",
    ),
    case(
        "rd 192.0.2.1:2 dst 2001:db8::/32 sport 53 then mark 1 route-target 65000:2",
        "rd 192.0.2.1:2; match { destination 2001:db8::/32; source-port =53; } then { mark 1; extended-community [ target:65000:2 ]; }",
    ),
];

fn check_import(asn: u32) {
    if !isolate() {
        return;
    }
    let mut exabgp = ExaBgp::start(asn);
    let daemon = peering::connect(asn, &format!("{ALL_FAMILIES}{TRUSTED}"));
    peering::check_import(&daemon, &mut exabgp, asn, CASES);
}

#[test]
fn rules_come_on_an_internal_session() {
    check_import(ASN);
}

#[test]
fn rules_come_on_an_external_session() {
    check_import(OTHER_ASN);
}
