//! A real BIRD that announces static Flowspec routes.

use std::fs;
use std::net::{IpAddr, SocketAddr};

use floodwall_testkit::e2e::{ASN, ServerProcess};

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
    process: ServerProcess,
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
        let files = [("config", &*config(&peering, routes))];
        let mut process = ServerProcess::start("bird -f -c config -s socket", &files);
        process.wait_until(|bird| {
            let answer = bird.run_client("birdc -s socket show protocols floodwall")?;
            answer.contains("BGP").then_some(()).ok_or(answer)
        });
        Self { process, peering }
    }

    /// Announces `routes`, and withdraws all others.
    pub fn announce(&self, routes: &[String]) {
        let text = config(&self.peering, routes);
        fs::write(self.process.path("config"), text).unwrap();
        let answer = (self.process.run_client("birdc -s socket configure")).unwrap();
        assert!(answer.contains("Reconfigured"), "{answer}");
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
