//! Runs GoBGP, and tests exchanging rules with it.

use floodwall_testkit::e2e::{ASN, ServerProcess, eventually};
use floodwall_testkit::host::isolate;

use crate::peering::{
    self, OTHER_ASN, RuleCase, RuleOriginator, RuleReceiver, TRUSTED, expect_text,
};

pub const COMMAND: &str = "gobgpd -f config --api-hosts 127.0.0.1:50051 --pprof-disable -p";

/// Each Flowspec family's name in GoBGP's configuration, and on its command line.
const FAMILIES: [(&str, &str); 4] = [
    ("ipv4-flowspec", "ipv4-flowspec"),
    ("ipv6-flowspec", "ipv6-flowspec"),
    ("l3vpn-ipv4-flowspec", "ipv4-l3vpn-flowspec"),
    ("l3vpn-ipv6-flowspec", "ipv6-l3vpn-flowspec"),
];

/// The floodwall key that enables all four families.
pub const ALL_FAMILIES: &str = "families = ['flow4', 'flow6', 'vpnflow4', 'vpnflow6']\n";

pub struct GoBgp {
    process: ServerProcess,
}

impl GoBgp {
    /// Starts a GoBGP in `asn`.
    pub fn start(asn: u32) -> Self {
        let families = FAMILIES.iter().map(|(name, _)| *name);
        let families: String = (families.chain(["l3vpn-ipv4-unicast"]))
            .map(|name| format!("[[neighbors.afi-safis]]\nconfig.afi-safi-name = '{name}'\n"))
            .collect();
        let config = format!(
            "[global.config]\nas = {asn}\nrouter-id = '192.0.2.2'\nlocal-address-list = ['127.0.0.2']\n\
             [[neighbors]]\nconfig.neighbor-address = '127.0.0.1'\nconfig.peer-as = {ASN}\n\
             transport.config.passive-mode = true\n{families}"
        );
        let process = peering::start_peer(COMMAND, &[("config", &config)]);
        eventually(|| process.run_client("gobgp neighbor 127.0.0.1"));
        Self { process }
    }

    #[track_caller]
    pub fn command(&self, words: &str) -> String {
        self.process.run_client(&format!("gobgp {words}")).unwrap()
    }

    /// Runs `add` or `del` on a route that begins with its family.
    fn change(&self, verb: &str, route: &str) {
        let (family, rest) = route.split_once(' ').unwrap();
        self.command(&format!("global rib -a {family} {verb} {rest}"));
    }
}

impl RuleOriginator for GoBgp {
    fn announce(&mut self, route: &str) {
        self.change("add", route);
    }

    fn withdraw(&mut self, route: &str) {
        self.change("del", route);
    }
}

impl RuleReceiver for GoBgp {
    /// Reads the summaries, since listing thousands of rules takes GoBGP many seconds.
    fn rule_count(&self) -> usize {
        let count = |name| {
            let summary = self.command(&format!("global rib -a {name} summary"));
            let (_, paths) = summary.split_once("Path: ").expect(&summary);
            paths.trim().parse::<usize>().expect(&summary)
        };
        FAMILIES.into_iter().map(|(_, name)| count(name)).sum()
    }

    fn rules(&self) -> Vec<String> {
        let tables = FAMILIES.map(|(_, name)| self.command(&format!("global rib -a {name}")));
        let describe = |row: &str| {
            let (head, attributes) = row.split_once(" [{Origin: ")?;
            let components = &head[head.find('[')?..=head.rfind(']')?];
            let attributes = attributes.trim_end().strip_suffix("}]")?.split("} {");
            let communities = attributes.filter(|each| each.to_lowercase().contains("comm"));
            Some(
                [components]
                    .into_iter()
                    .chain(communities)
                    .collect::<Vec<_>>()
                    .join(" "),
            )
        };
        let rows = tables.iter().flat_map(|table| table.lines().skip(1));
        rows.map(|row| describe(row).expect(row)).collect()
    }
}

const CASES: &[RuleCase] = &[
    RuleCase {
        ours: "dst 192.0.2.0/24 src 198.51.100.128/25 proto tcp port 80,8000-8080 dport >1023 sport !=22 tcp-flags syn&!ack length <=1500 dscp 46 fragment dont then drop",
        input: "ipv4-flowspec match destination 192.0.2.0/24 source 198.51.100.128/25 protocol tcp port 80 >=8000&<=8080 destination-port >1023 source-port !=22 tcp-flags S&!A packet-length <=1500 dscp 46 fragment dont-fragment then discard",
        shown: "[destination: 192.0.2.0/24][source: 198.51.100.128/25][protocol: ==tcp][port: ==80 >=8000&<=8080][destination-port: >1023][source-port: !=22][tcp-flags: S&!A][packet-length: <=1500][dscp: ==46][fragment: dont-fragment] Extcomms: [discard]",
    },
    RuleCase {
        ours: "dst 192.0.2.1 proto icmp icmp-type 3 icmp-code 4 then limit 8kbit/s",
        input: "ipv4-flowspec match destination 192.0.2.1/32 protocol icmp icmp-type 3 icmp-code 4 then rate-limit 1000",
        shown: "[destination: 192.0.2.1/32][protocol: ==icmp][icmp-type: ==3][icmp-code: ==4] Extcomms: [rate: 1000.000000]",
    },
    RuleCase {
        ours: "dst 192.0.2.2 then mark 10 sample continue",
        input: "ipv4-flowspec match destination 192.0.2.2/32 then mark 10 action sample-terminal",
        shown: "[destination: 192.0.2.2/32] Extcomms: [action: terminal-sample], [remark: 10]",
    },
    RuleCase {
        ours: "dst 192.0.2.3 then redirect-vrf 65000:666",
        input: "ipv4-flowspec match destination 192.0.2.3/32 then redirect 65000:666",
        shown: "[destination: 192.0.2.3/32] Extcomms: [redirect: 65000:666]",
    },
    RuleCase {
        ours: "dst 192.0.2.4 then redirect-vrf 65546:7",
        input: "ipv4-flowspec match destination 192.0.2.4/32 then redirect 1.10:7",
        shown: "[destination: 192.0.2.4/32] Extcomms: [redirect: 1.10:7]",
    },
    RuleCase {
        ours: "dst 192.0.2.6 then accept community 65000:80 large-community 65000:1:2",
        input: "ipv4-flowspec match destination 192.0.2.6/32 then accept community 65000:80 large-community 65000:1:2",
        shown: "[destination: 192.0.2.6/32] Communities: 65000:80 LargeCommunity: [ 65000:1:2]",
    },
    RuleCase {
        ours: "dst 2001:db8::/32 src 2001:db8:f::/48 proto tcp port 443 dport 1-1023 sport >=1024 tcp-flags !rst length >1280 dscp 8 fragment first flow-label 1000000 then drop",
        input: "ipv6-flowspec match destination 2001:db8::/32 source 2001:db8:f::/48 protocol tcp port 443 destination-port >=1&<=1023 source-port >=1024 tcp-flags !R packet-length >1280 dscp 8 fragment first-fragment label 1000000 then discard",
        shown: "[destination: 2001:db8::/32/0][source: 2001:db8:f::/48/0][protocol: ==tcp][port: ==443][destination-port: >=1&<=1023][source-port: >=1024][tcp-flags: !R][packet-length: >1280][dscp: ==8][fragment: first-fragment][label: ==1000000] Extcomms: [discard]",
    },
    RuleCase {
        ours: "dst 2001:db8::1 proto icmpv6 icmp-type 128 icmp-code 0 then redirect-vrf 192.0.2.1:7",
        input: "ipv6-flowspec match destination 2001:db8::1/128 protocol 58 icmp-type 128 icmp-code 0 then redirect 192.0.2.1:7",
        shown: "[destination: 2001:db8::1/128/0][protocol: ==58][icmp-type: ==128][icmp-code: ==0] Extcomms: [redirect: 192.0.2.1:7]",
    },
    RuleCase {
        ours: "dst 2001:db8::2 then redirect-vrf [2001:db8::1]:100",
        input: "ipv6-flowspec match destination 2001:db8::2/128 then redirect 2001:db8::1:100",
        shown: "[destination: 2001:db8::2/128/0] Extcomms: [2001:db8::1:100]",
    },
    RuleCase {
        ours: "rd 65000:1 dst 192.0.2.0/24 proto udp then drop route-target 65000:1",
        input: "ipv4-l3vpn-flowspec rd 65000:1 match destination 192.0.2.0/24 protocol udp then discard rt 65000:1",
        shown: "[rd: 65000:1][destination: 192.0.2.0/24][protocol: ==udp] Extcomms: [65000:1], [discard]",
    },
    RuleCase {
        ours: "rd 192.0.2.1:2 dst 2001:db8::/32 sport 53 then mark 1 route-target 65000:2",
        input: "ipv6-l3vpn-flowspec rd 192.0.2.1:2 match destination 2001:db8::/32 source-port 53 then mark 1 rt 65000:2",
        shown: "[rd: 192.0.2.1:2][destination: 2001:db8::/32/0][source-port: ==53] Extcomms: [65000:2], [remark: 1]",
    },
];

fn exchange(asn: u32) {
    if !isolate() {
        return;
    }
    let mut gobgp = GoBgp::start(asn);
    let daemon = peering::connect(asn, &format!("{ALL_FAMILIES}{TRUSTED}"));
    peering::check_export(&daemon, &gobgp, CASES, || {
        let path = format!("\"asns\":[{ASN}]");
        let table = gobgp.command("-j global rib -a ipv4-flowspec");
        assert_eq!(table.contains(&path), asn != ASN, "{table}");
    });
    peering::check_import(&daemon, &mut gobgp, asn, CASES);
    expect_text("Flops = 0", || gobgp.command("neighbor 127.0.0.1"));
}

#[test]
fn rules_go_both_ways_on_an_internal_session() {
    exchange(ASN);
}

#[test]
fn rules_go_both_ways_on_an_external_session() {
    exchange(OTHER_ASN);
}
