//! Configures and starts each daemon that is measured, listening on loopback.

use std::ffi::OsStr;
use std::process::Command;

use floodwall_testkit::e2e::{ASN, ServerProcess, binary, passive_neighbor};

pub const PORT: u16 = 1179;

#[derive(Clone, Copy, Debug)]
pub enum Program {
    Floodwall,
    Bird,
    Frr,
    GoBgp,
}

/// A running daemon, which is killed when this is dropped.
pub struct BenchDaemon(ServerProcess);

impl BenchDaemon {
    /// Starts `program`. Each neighbour is the last octet of an address, and an AS. Internal ones
    /// are reflector clients; floodwall and BIRD validate external ones' rules against their
    /// routes.
    pub fn start(program: Program, neighbors: &[(u8, u32)]) -> Self {
        match program {
            Program::Floodwall => Self::floodwall(&floodwall(neighbors)),
            Program::Bird => Self::spawn("bird", "-f -s socket -c config", &bird(neighbors)),
            Program::Frr => Self::spawn(
                "bgpd",
                &format!("-f config -p {PORT} -l 127.0.0.1 -Z -S -P 0 -i pid --vty_socket ."),
                &frr(neighbors),
            ),
            Program::GoBgp => Self::spawn(
                "gobgpd",
                "-f config -t toml --api-hosts 127.0.0.1:50051 --pprof-disable -l warn",
                &gobgp(neighbors),
            ),
        }
    }

    /// Starts a floodwall that enforces its rules on an interface.
    pub fn filtering(interface: &str, neighbors: &[(u8, u32)]) -> Self {
        let interface = format!("[[interface]]\nname = '{interface}'\nhook = 'xdp'\n");
        Self::floodwall(&(floodwall(neighbors) + &interface))
    }

    pub fn id(&self) -> u32 {
        self.0.child.id()
    }

    fn floodwall(config: &str) -> Self {
        Self::spawn(binary(), "run --socket ./socket -c config", config)
    }

    /// Runs `program` in a new folder, which has the file `config`.
    fn spawn(program: impl AsRef<OsStr>, words: &str, config: &str) -> Self {
        Self(ServerProcess::start_with(&[("config", config)], |folder| {
            let mut command = Command::new(program);
            command.args(words.split(' ')).current_dir(folder);
            command
        }))
    }
}

fn floodwall(neighbors: &[(u8, u32)]) -> String {
    let mut text = format!("asn = {ASN}\nrouter-id = '192.0.2.1'\nlisten = ['127.0.0.1:{PORT}']\n");
    text += "state-dir = 'state'\n";
    for &(host, asn) in neighbors {
        text += &passive_neighbor(host, asn);
        text += if asn == ASN {
            "families = ['flow4']\nreflector-client = true\n"
        } else {
            "families = ['ipv4', 'flow4']\n"
        };
    }
    text
}

fn bird(neighbors: &[(u8, u32)]) -> String {
    let mut text =
        "router id 192.0.2.1; ipv4 table t4 { trie; }; flow4 table f4;\nprotocol device {}\n"
            .to_owned();
    for &(host, asn) in neighbors {
        let channels = if asn == ASN {
            "rr client; flow4 { table f4; import all; export all; };"
        } else {
            "ipv4 { table t4; import all; export none; };
             flow4 { table f4; import all; export all; validate on; base table t4; };"
        };
        text += &format!(
            "protocol bgp {{ local 127.0.0.1 port {PORT} as {ASN}; neighbor 127.0.0.{host} as {asn};
             multihop; passive; {channels} }}\n"
        );
    }
    // BIRD validates only against routes whose next hop it can reach.
    text + "protocol static { ipv4 { table t4; }; route 198.51.100.0/24 via \"lo\"; }\n"
}

fn frr(neighbors: &[(u8, u32)]) -> String {
    let mut text = format!(
        "router bgp {ASN}\nbgp router-id 192.0.2.1
         no bgp default ipv4-unicast\nno bgp ebgp-requires-policy\n"
    );
    for &(host, asn) in neighbors {
        let neighbor = format!("neighbor 127.0.0.{host}");
        let family = |name| format!("address-family ipv4 {name}\n{neighbor} activate\n");
        text += &format!("{neighbor} remote-as {asn}\n{neighbor} passive\n");
        text += &family("flowspec");
        text += &if asn == ASN {
            format!("{neighbor} route-reflector-client\n")
        } else {
            format!("exit-address-family\n{}", family("unicast"))
        };
        text += "exit-address-family\n";
    }
    text
}

fn gobgp(neighbors: &[(u8, u32)]) -> String {
    let mut text = format!(
        "[global.config]\nas = {ASN}\nrouter-id = '192.0.2.1'
         port = {PORT}\nlocal-address-list = ['127.0.0.1']\n"
    );
    let family = |name| format!("[[neighbors.afi-safis]]\nconfig.afi-safi-name = 'ipv4-{name}'\n");
    for &(host, asn) in neighbors {
        text += &format!(
            "[[neighbors]]\nconfig = {{ neighbor-address = '127.0.0.{host}', peer-as = {asn} }}
             transport.config.passive-mode = true
             route-reflector.config.route-reflector-client = {}\n",
            asn == ASN
        );
        text += &family("flowspec");
        if asn != ASN {
            text += &family("unicast");
        }
    }
    text
}
