//! A real BIRD that announces static Flowspec routes.

use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr};
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::support::daemon::ASN;
use crate::support::eventually;

/// BIRD's BGP port.
pub const PORT: u16 = 1180;

/// BIRD's session with the daemon.
pub struct Peering {
    /// BIRD's address.
    pub address: IpAddr,
    /// The daemon's address and port.
    pub daemon: SocketAddr,
    /// Whether BIRD waits for the daemon to connect.
    pub passive: bool,
    /// The LOCAL_PREF of BIRD's rules.
    pub preference: u32,
}

/// A running BIRD, which is killed when this is dropped.
pub struct Bird {
    process: Child,
    folder: TempDir,
    peering: Peering,
}

/// Returns a static route that matches `components`, with 8-octet communities as its actions.
pub fn route(family: &str, components: &str, actions: &[u64]) -> String {
    let add = |action: &u64| {
        let (high, low) = (action >> 32, *action as u32);
        format!("bgp_ext_community.add((generic, {high:#x}, {low:#x}));")
    };
    let actions: String = actions.iter().map(add).collect();
    format!("route {family} {{ {components}; }} {{ {actions} }};")
}

impl Bird {
    /// Starts a BIRD that announces `routes`, and waits until it answers.
    pub fn start(peering: Peering, routes: &[String]) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("config"), config(&peering, routes)).unwrap();
        let process = Command::new("bird")
            .args(["-f", "-c", "config", "-s", "socket"])
            .current_dir(&folder)
            .stderr(File::create(folder.path().join("log")).unwrap())
            .spawn()
            .expect("BIRD 2 is on the PATH, where scripts/test puts it");
        let mut bird = Self {
            process,
            folder,
            peering,
        };
        eventually(|| {
            let log = fs::read_to_string(bird.folder.path().join("log")).unwrap();
            assert!(bird.process.try_wait().unwrap().is_none(), "{log}");
            let answer = bird.command("show protocols floodwall");
            answer.contains("BGP").then_some(()).ok_or(answer)
        });
        bird
    }

    /// Announces `routes`, and withdraws all others.
    pub fn announce(&self, routes: &[String]) {
        let text = config(&self.peering, routes);
        fs::write(self.folder.path().join("config"), text).unwrap();
        let answer = self.command("configure");
        assert!(answer.contains("Reconfigured"), "{answer}");
    }

    /// Runs a `birdc` command, and returns its output.
    pub fn command(&self, words: &str) -> String {
        let mut client = Command::new("birdc");
        client
            .args(["-s", "socket", words])
            .current_dir(&self.folder);
        String::from_utf8(client.output().unwrap().stdout).unwrap()
    }
}

fn config(peering: &Peering, routes: &[String]) -> String {
    let Peering {
        address,
        daemon,
        passive,
        preference,
    } = peering;
    let (neighbor, port) = (daemon.ip(), daemon.port());
    let passive = if *passive { "on" } else { "off" };
    let (mut tables, mut channels) = (String::new(), String::new());
    for family in ["flow4", "flow6"] {
        let own = routes
            .iter()
            .filter(|route| route.starts_with(&format!("route {family}")));
        let own: String = own.map(String::as_str).collect();
        tables += &format!(
            "{family} table {family}_table; protocol static {family}_rules {{ {family}; {own} }}\n"
        );
        channels += &format!(
            "{family} {{ import all; export filter {{ bgp_local_pref = {preference}; accept; }}; }};\n"
        );
    }
    format!(
        "log stderr all; router id 192.0.2.2; protocol device {{}}
        {tables}
        protocol bgp floodwall {{
            local {address} port {PORT} as {ASN}; neighbor {neighbor} port {port} as {ASN};
            strict bind; passive {passive}; connect delay time 1; connect retry time 1;
            {channels}
        }}"
    )
}

impl Drop for Bird {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
