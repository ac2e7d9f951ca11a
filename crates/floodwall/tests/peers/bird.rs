//! Runs BIRD 2, and tests exchanging rules with it.

use floodwall_testkit::e2e::{ASN, ServerProcess};
use floodwall_testkit::host::isolate;

use crate::peering::{
    self, OTHER_ASN, RuleCase, RuleOriginator, RuleReceiver, TRUSTED, expect_text,
};

pub const COMMAND: &str = "bird -f -c config -s socket";

pub struct Bird {
    pub process: ServerProcess,
    asn: u32,
    options: String,
    /// The import filter of BIRD's Flowspec channels.
    pub import: &'static str,
    /// BIRD's static routes, each without the leading word `route`.
    pub routes: Vec<String>,
}

impl Bird {
    /// Starts a BIRD in `asn`, with more `options` for its session.
    pub fn start(asn: u32, options: &str) -> Self {
        let config = config(asn, options, "all", &[]);
        Self {
            process: peering::start_peer(COMMAND, &[("config", &config)]),
            asn,
            options: options.into(),
            import: "all",
            routes: Vec::new(),
        }
    }

    /// Restarts a killed BIRD in graceful restart recovery mode.
    pub fn recover(&mut self) {
        self.write_config();
        self.process.restart(&format!("{COMMAND} -R"));
        self.process.wait_until(peering::is_listening);
    }

    /// Applies `import` and `routes` to the running BIRD.
    pub fn configure(&self) {
        self.write_config();
        let answer = self.command("configure");
        assert!(answer.contains("Reconfigur"), "{answer}");
    }

    pub fn command(&self, words: &str) -> String {
        let answer = self.process.run_client(&format!("birdc -s socket {words}"));
        answer.unwrap_or_else(|message| message)
    }

    pub fn session(&self) -> String {
        self.command("show protocols all floodwall")
    }

    /// Returns the rules that BIRD has from floodwall, with all their attributes.
    pub fn details(&self) -> String {
        let answer =
            self.command("show route table rules4 table rules6 all where source = RTS_BGP");
        assert!(answer.contains("ready."), "{answer}");
        answer
    }

    fn write_config(&self) {
        let config = config(self.asn, &self.options, self.import, &self.routes);
        std::fs::write(self.process.path("config"), config).unwrap();
    }
}

fn config(asn: u32, options: &str, import: &str, routes: &[String]) -> String {
    let family = |route: &str| match route.split_once(' ').unwrap().0 {
        "flow4" => "flow4",
        "flow6" => "flow6",
        prefix if prefix.contains(':') => "ipv6",
        _ => "ipv4",
    };
    let statics = ["flow4", "flow6", "ipv4", "ipv6"].map(|name| {
        let own = routes.iter().filter(|route| family(route) == name);
        let own: String = own.map(|route| format!("route {route};\n")).collect();
        format!("protocol static own_{name} {{ {name}; {own} }}\n")
    });
    format!(
        "log stderr all; router id 192.0.2.2; protocol device {{}}
        flow4 table rules4; flow6 table rules6;
        {}
        protocol bgp floodwall {{
            local 127.0.0.2 as {asn}; neighbor 127.0.0.1 as {ASN};
            strict bind; passive; multihop 1; error wait time 0, 0; {options}
            flow4 {{ import {import}; export all; }};
            flow6 {{ import {import}; export all; }};
            ipv4 {{ import none; export all; next hop address 192.0.2.2; }};
            ipv6 {{ import none; export all; next hop address 2001:db8::2; }};
        }}",
        statics.concat()
    )
}

impl RuleOriginator for Bird {
    fn announce(&mut self, route: &str) {
        self.routes.push(route.into());
        self.configure();
    }

    fn withdraw(&mut self, route: &str) {
        self.routes.retain(|held| held != route);
        self.configure();
    }
}

impl RuleReceiver for Bird {
    fn rules(&self) -> Vec<String> {
        let mut rules = Vec::<String>::new();
        for line in self.details().lines() {
            if line.starts_with("flow") {
                rules.push(line[..=line.find('}').unwrap()].into());
            } else if let Some((_, communities)) = line.split_once("community:") {
                *rules.last_mut().unwrap() += communities;
            }
        }
        rules
    }
}

/// BIRD sends a single bit as "all of", which is `=` in floodwall's rule text.
const CASES: &[RuleCase] = &[
    RuleCase {
        ours: "dst 192.0.2.0/24 src 198.51.100.128/25 proto tcp port 80,8000-8080 dport >1023 sport !=22 tcp-flags =syn&!ack length <=1500 dscp 46 fragment =dont then drop",
        input: "flow4 { dst 192.0.2.0/24; src 198.51.100.128/25; proto 6; port 80, 8000..8080; dport > 1023; sport != 22; tcp flags 0x02/0x12; length <= 1500; dscp 46; fragment dont_fragment; } { bgp_ext_community.add((generic, 0x80060000, 0)); }",
        shown: "flow4 { dst 192.0.2.0/24; src 198.51.100.128/25; proto 6; port 80,8000..8080; dport > 1023; sport != 22; tcp flags 0x2/0x2 && 0x0/0x10; length <= 1500; dscp 46; fragment dont_fragment; } (generic, 0x80060000, 0x0)",
    },
    RuleCase {
        ours: "dst 192.0.2.1 proto icmp icmp-type 3 icmp-code 4 then limit 8kbit/s limit 100pps",
        input: "flow4 { dst 192.0.2.1/32; proto 1; icmp type 3; icmp code 4; } { bgp_ext_community.add((generic, 0x80060000, 0x447a0000)); bgp_ext_community.add((generic, 0x800c0000, 0x42c80000)); }",
        shown: "flow4 { dst 192.0.2.1/32; proto 1; icmp type 3; icmp code 4; } (generic, 0x80060000, 0x447a0000) (generic, 0x800c0000, 0x42c80000)",
    },
    RuleCase {
        ours: "dst 192.0.2.2 then mark 10 sample continue",
        input: "flow4 { dst 192.0.2.2/32; } { bgp_ext_community.add((generic, 0x80070000, 3)); bgp_ext_community.add((generic, 0x80090000, 10)); }",
        shown: "flow4 { dst 192.0.2.2/32; } (generic, 0x80070000, 0x3) (generic, 0x80090000, 0xa)",
    },
    RuleCase {
        ours: "dst 192.0.2.3 then redirect-vrf 65000:666",
        input: "flow4 { dst 192.0.2.3/32; } { bgp_ext_community.add((generic, 0x8008fde8, 666)); }",
        shown: "flow4 { dst 192.0.2.3/32; } (generic, 0x8008fde8, 0x29a)",
    },
    RuleCase {
        ours: "dst 192.0.2.4 then redirect-ip 198.51.100.9",
        input: "flow4 { dst 192.0.2.4/32; } { bgp_ext_community.add((generic, 0x010cc633, 0x64090000)); }",
        shown: "flow4 { dst 192.0.2.4/32; } (unknown 0x10c, 198.51.100.9, 0)",
    },
    RuleCase {
        ours: "dst 192.0.2.5 then mirror-ip 198.51.100.9",
        input: "flow4 { dst 192.0.2.5/32; } { bgp_ext_community.add((generic, 0x010cc633, 0x64090001)); }",
        shown: "flow4 { dst 192.0.2.5/32; } (unknown 0x10c, 198.51.100.9, 1)",
    },
    RuleCase {
        ours: "dst 192.0.2.6 then accept community 65000:80 large-community 65000:1:2",
        input: "flow4 { dst 192.0.2.6/32; } { bgp_community.add((65000, 80)); bgp_large_community.add((65000, 1, 2)); }",
        shown: "flow4 { dst 192.0.2.6/32; } (65000,80) (65000, 1, 2)",
    },
    RuleCase {
        ours: "dst 2001:db8::/32 src ::1234:5678:9a00:0/64-104 proto tcp port 443 dport 1-1023 sport >=1024 tcp-flags !rst length >1280 dscp 8 fragment =first flow-label 7 then drop",
        input: "flow6 { dst 2001:db8::/32; src ::1234:5678:9a00:0/104 offset 64; next header 6; port 443; dport 1..1023; sport >= 1024; tcp flags 0/4; length > 1280; dscp 8; fragment first_fragment; label 7; } { bgp_ext_community.add((generic, 0x80060000, 0)); }",
        shown: "flow6 { dst 2001:db8::/32; src ::1234:5678:9a00:0/104 offset 64; next header 6; port 443; dport 1..1023; sport >= 1024; tcp flags 0x0/0x4; length > 1280; dscp 8; fragment first_fragment; label 7; } (generic, 0x80060000, 0x0)",
    },
    RuleCase {
        ours: "dst 2001:db8::1 proto icmpv6 icmp-type 128 icmp-code 0 then redirect-vrf 192.0.2.1:7",
        input: "flow6 { dst 2001:db8::1/128; next header 58; icmp type 128; icmp code 0; } { bgp_ext_community.add((generic, 0x8108c000, 0x02010007)); }",
        shown: "flow6 { dst 2001:db8::1/128; next header 58; icmp type 128; icmp code 0; } (generic, 0x8108c000, 0x2010007)",
    },
];

fn exchange(asn: u32) {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(asn, "");
    let daemon = peering::connect(asn, TRUSTED);
    peering::check_export(&daemon, &bird, CASES, || {
        let path = format!("BGP.as_path: {}\n", peering::path_between(ASN, asn));
        expect_text(&path, || bird.details());
    });
    peering::check_import(&daemon, &mut bird, asn, CASES);
}

#[test]
fn rules_go_both_ways_on_an_internal_session() {
    exchange(ASN);
}

#[test]
fn rules_go_both_ways_on_an_external_session() {
    exchange(OTHER_ASN);
}
