//! Tests FRR's bgpd. It cannot originate rules, so it passes them from one floodwall to another.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use floodwall_testkit::e2e::{ASN, Daemon, ServerProcess, TIMEOUT, eventually};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;

use crate::peering::{self, OTHER_ASN, RuleReceiver, TRUSTED, expect_text};

/// Runs bgpd without zebra, and without switching to FRR's user and groups.
pub const COMMAND: &str = "bgpd -f {folder}/config -i {folder}/pid --vty_socket {folder} \
    -l 127.0.0.2 -P 0 --no_zebra --skip_runas --log stdout";

pub struct Frr {
    process: ServerProcess,
}

impl Frr {
    /// Starts a bgpd in `asn` that peers with floodwall, and with 127.0.0.3 in `far_asn`.
    pub fn start(asn: u32, far_asn: u32) -> Self {
        let mut config = format!(
            "router bgp {asn}\n bgp router-id 192.0.2.2\n\
             no bgp default ipv4-unicast\n no bgp ebgp-requires-policy\n"
        );
        for (address, theirs) in [("127.0.0.1", ASN), ("127.0.0.3", far_asn)] {
            let neighbor = format!("neighbor {address}");
            config += &format!("{neighbor} remote-as {theirs}\n{neighbor} passive\n");
            for version in ["ipv4", "ipv6"] {
                config += &format!("address-family {version} flowspec\n{neighbor} activate\n");
                if theirs == asn {
                    config += &format!("{neighbor} route-reflector-client\n");
                }
                config += "exit-address-family\n";
            }
        }
        let process = peering::start_peer(COMMAND, &[("config", &config)]);
        let frr = Self { process };
        expect_text("state = Active", || {
            frr.command("show bgp neighbors 127.0.0.3")
        });
        frr
    }

    fn command(&self, command: &str) -> String {
        ask(&self.process, command)
    }
}

/// Runs a command over the vty socket. vtysh itself would need the package's PAM files.
pub fn ask(process: &ServerProcess, command: &str) -> String {
    let path = process.path("bgpd.vty");
    let mut socket = eventually(|| UnixStream::connect(&path).map_err(|error| error.to_string()));
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.write_all(format!("{command}\0").as_bytes()).unwrap();
    let (mut answer, mut buffer) = (Vec::new(), [0; 4096]);
    loop {
        let length = socket.read(&mut buffer).unwrap();
        assert_ne!(length, 0, "bgpd has died");
        answer.extend(&buffer[..length]);
        if let [text @ .., 0, 0, 0, _status] = &answer[..] {
            return String::from_utf8_lossy(text).into_owned();
        }
    }
}

impl RuleReceiver for Frr {
    fn rules(&self) -> Vec<String> {
        let tables =
            ["ipv4", "ipv6"].map(|ip| self.command(&format!("show bgp {ip} flowspec detail")));
        let entries = (tables.iter()).flat_map(|table| table.split("BGP flowspec entry").skip(1));
        let describe = |entry: &str| {
            let lines = entry.lines().skip(1).map(str::trim);
            let lines = lines.take_while(|line| !line.starts_with("received for"));
            lines.collect::<Vec<_>>().join("; ")
        };
        entries.map(describe).collect()
    }
}

/// Starts a second floodwall, at 127.0.0.3 in `asn`, whose peer is in `peer_asn`.
fn far_floodwall(asn: u32, peer_asn: u32) -> Daemon {
    let mut daemon = Daemon::start("");
    daemon.end_with(Signal::KILL);
    let path = daemon.config_file();
    let head = (std::fs::read_to_string(&path).unwrap())
        .replace(&format!("asn = {ASN}"), &format!("asn = {asn}"))
        .replace("192.0.2.1", "192.0.2.3");
    std::fs::write(
        path,
        head + &peering::tables(peer_asn, "127.0.0.3", TRUSTED),
    )
    .unwrap();
    daemon.restart();
    peering::expect_established(&daemon);
    daemon
}

/// Each rule as floodwall writes it, and as FRR shows it.
const CASES: &[(&str, &str)] = &[
    (
        "dst 192.0.2.0/24 src 198.51.100.128/25 proto tcp port 80,8000-8080 dport >1023 sport <22 tcp-flags syn&!ack length <=1500 dscp 46 fragment dont then drop",
        "Destination Address 192.0.2.0/24; Source Address 198.51.100.128/25; IP Protocol = 6; Port = 80 , >= 8000 , <= 8080; Destination Port > 1023; Source Port < 22; TCP Flags ∋ 2,&∋ ! 16; Packet Length <= 1500; DSCP field = 46; Packet Fragment ∋ 1; FS:rate 0.000000",
    ),
    (
        "dst 192.0.2.1 proto icmp icmp-type 3 icmp-code 4 then limit 8kbit/s limit 100pps",
        "Destination Address 192.0.2.1/32; IP Protocol = 1; ICMP Type = 3; ICMP Code = 4; FS:rate 1000.000000 UNK:128, 12",
    ),
    (
        "dst 192.0.2.2 then mark 10 sample continue",
        "Destination Address 192.0.2.2/32; FS:action eval stops FS:marking 10",
    ),
    (
        "dst 192.0.2.3 then redirect-vrf 65000:666",
        "Destination Address 192.0.2.3/32; FS:redirect VRF RT:65000:666",
    ),
    (
        "dst 192.0.2.4 then redirect-ip 198.51.100.9",
        "Destination Address 192.0.2.4/32; NH:198.51.100.9:0",
    ),
    (
        "dst 192.0.2.5 then mirror-ip 198.51.100.9",
        "Destination Address 192.0.2.5/32; NH:198.51.100.9:1",
    ),
    (
        "dst 192.0.2.6 then accept community 65000:80 large-community 65000:1:2",
        "Destination Address 192.0.2.6/32",
    ),
    (
        "dst 2001:db8::/32 src 2001:db8:f::/48 proto tcp port 443 dport 1-1023 sport >=1024 tcp-flags !rst length >1280 dscp 8 fragment first flow-label 1000000 then drop",
        "Destination Address 2001:db8::/32/off 0; Source Address 2001:db8:f::/48/off 0; IP Protocol = 6; Port = 443; Destination Port >= 1 , <= 1023; Source Port >= 1024; TCP Flags ∋ ! 4; Packet Length > 1280; DSCP field = 8; Packet Fragment ∋ 4; Packet Flow Label = 1000000; FS:rate 0.000000",
    ),
    (
        "dst 2001:db8::1 proto icmpv6 icmp-type 128 icmp-code 0 then redirect-vrf 192.0.2.1:7",
        "Destination Address 2001:db8::1/128/off 0; IP Protocol = 58; ICMP Type = 128; ICMP Code = 0; FS:redirect VRF RT:192.0.2.1:7",
    ),
    (
        "dst 2001:db8::2 then redirect-vrf [2001:db8::1]:100",
        "Destination Address 2001:db8::2/128/off 0; UNK:0, 13",
    ),
];

fn pass_on(asn: u32, far_asn: u32, as_path: &str) {
    if !isolate() {
        return;
    }
    let frr = Frr::start(asn, far_asn);
    let (near, far) = (peering::connect(asn, ""), far_floodwall(far_asn, asn));
    let (ours, shown): (Vec<_>, Vec<_>) = CASES.iter().copied().unzip();
    ours.iter()
        .for_each(|text| peering::rule(&near, "add", text));
    frr.expect(&shown);
    // FRR leaves out the attribute for actions with IPv6 addresses, which only the last rule has.
    let mut passed_on = ours.clone();
    *passed_on.last_mut().unwrap() = "dst 2001:db8::2 then accept";
    peering::expect_imported(&far, &passed_on);
    assert_eq!(peering::first_as_path(&far), as_path);
    for (index, text) in ours.iter().enumerate() {
        peering::rule(&near, "del", text);
        frr.expect(&shown[index + 1..]);
        peering::expect_imported(&far, &passed_on[index + 1..]);
    }
    peering::assert_never_down(&near);
    peering::assert_never_down(&far);
}

#[test]
fn rules_are_reflected_between_internal_sessions() {
    pass_on(ASN, ASN, "");
}

#[test]
fn rules_are_passed_on_between_external_sessions() {
    pass_on(OTHER_ASN, 4_200_000_000, "65001 65000");
}
