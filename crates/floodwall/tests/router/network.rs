//! Builds the router, which is the test's own network namespace, and the hosts around it.
//!
//! ```text
//! sender ─┐          ┌─ normal    the route to @victim.0/24
//!         ├─ router ─┼─ scrubber  the route to @far.1, and table 666
//! side ───┘          └─ spare     the route to @far.2, and table 667
//! ```
//! The router's end of each link is named after the host, whose own end is `eth0`.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use floodwall_testkit::e2e::{ASN, Daemon, Namespace, eventually, packet_socket, passive_neighbor};
use floodwall_testkit::host::{ip, isolate};

use crate::addresses::both;
use crate::probe::Probe;

/// The link-layer addresses that test frames have, on every link.
pub const ROUTER_MAC: &str = "02:00:00:00:00:02";
pub const HOST_MAC: &str = "02:00:00:00:00:01";

const ENTRANCES: [&str; 2] = ["sender", "side"];
const EXITS: [&str; 3] = ["normal", "scrubber", "spare"];

/// A VRF whose table leads to the scrubber.
pub const SCRUB_VRF: &str =
    "[[vrf]]\nname = 'scrub'\nrd = '65000:666'\nimport = ['65000:666']\ntable = 666\n";

pub struct Router {
    pub hook: &'static str,
    hosts: BTreeMap<&'static str, Namespace>,
    /// The CPU that all this router's probes send from. Native XDP has one queue for a link, so a
    /// second CPU could reorder packets that the first is still processing.
    cpu: usize,
}

/// Runs `test` on a router with XDP, and on one with tc.
pub fn on_both_hooks(test: impl Fn(&Router) + Sync) {
    on_hooks(&["xdp", "tc"], test);
}

/// Runs `test` on a router for each of `hooks`, all at once.
pub fn on_hooks(hooks: &[&'static str], test: impl Fn(&Router) + Sync) {
    thread::scope(|scope| {
        for &hook in hooks {
            let name = format!("{} on {hook}", thread::current().name().unwrap_or("a test"));
            let test = &test;
            let run = move || isolate().then(|| test(&Router::build(hook)));
            thread::Builder::new()
                .name(name)
                .spawn_scoped(scope, run)
                .unwrap();
        }
    });
}

/// Runs `ip` with these words, for IPv4 and then for IPv6, and returns what it prints.
pub fn ip_both(words: &str) -> String {
    let [ipv4, ipv6] = both(words);
    ip(&format!("-4 {ipv4}")) + &ip(&format!("-6 {ipv6}"))
}

/// Gives `link` the address of `host` on the named network, and brings it up.
pub fn join(link: &str, network: &str, host: u8) {
    ip_both(&format!("address add @{network}.{host}/24 dev {link}"));
    ip(&format!("link set {link} up"));
}

fn set(setting: &str, value: u8) {
    fs::write(format!("/proc/sys/net/{setting}"), value.to_string()).unwrap();
}

/// Turns off duplicate address detection, and overrides settings inherited from the machine.
fn set_defaults(forwarding: u8) {
    for links in ["all", "default"] {
        set(&format!("ipv4/conf/{links}/rp_filter"), 0);
        set(&format!("ipv4/conf/{links}/forwarding"), forwarding);
        set(&format!("ipv6/conf/{links}/forwarding"), forwarding);
        set(&format!("ipv6/conf/{links}/accept_dad"), 0);
        set(&format!("ipv6/conf/{links}/keep_addr_on_down"), 1);
    }
}

impl Router {
    fn build(hook: &'static str) -> Self {
        static ROUTERS: AtomicUsize = AtomicUsize::new(0);
        set_defaults(1);
        let namespace = || {
            let namespace = Namespace::create();
            namespace.run(|| set_defaults(0));
            namespace
        };
        let names = ENTRANCES.into_iter().chain(EXITS);
        let hosts = names.map(|name| (name, namespace())).collect();
        let cpu = ROUTERS.fetch_add(1, Relaxed);
        let router = Self { hook, hosts, cpu };
        router
            .hosts
            .keys()
            .for_each(|name| router.connect_host(name));
        for route in [
            "@victim.0/24 via @normal.2",
            "@far.1 via @scrubber.2",
            "@far.2 via @spare.2",
            "default via @scrubber.2 table 666",
            "default via @spare.2 table 667",
        ] {
            ip_both(&format!("route add {route}"));
        }
        router
    }

    /// Creates the veth to a host.
    pub fn connect_host(&self, name: &str) {
        let namespace = self.hosts[name].path();
        // If both ends have the same ifindex, the kernel takes a second to notice the carrier.
        ip(&format!(
            "link add {name} address {ROUTER_MAC} type veth \
             peer name eth0 index 1000 address {HOST_MAC} netns {namespace}"
        ));
        join(name, name, 1);
        self.at(name, || {
            join("eth0", name, 2);
            ip_both(&format!("route add default via @{name}.1"));
        });
        // The link is ready once it has its IPv6 link-local address, which comes last.
        eventually(
            || match ip(&format!("-6 route show table local dev {name}")) {
                routes if routes.contains("local fe80::ff:fe00:2") => Ok(()),
                routes => Err(routes),
            },
        );
    }

    /// Runs `work` in the namespace of the named host.
    pub fn at<T: Send>(&self, host: &str, work: impl FnOnce() -> T + Send) -> T {
        self.hosts[host].run(work)
    }

    /// Returns the configuration that filters `link` with this router's hook. More keys may follow.
    pub fn filtering(&self, link: &str) -> String {
        format!("[[interface]]\nname = '{link}'\nhook = '{}'\n", self.hook)
    }

    /// Starts a daemon that filters the sender's link, and whose configuration ends with `tables`.
    pub fn start(&self, tables: &str) -> Daemon {
        let neighbor = passive_neighbor(2, ASN) + "families = ['flow4', 'flow6']\n";
        let daemon = Daemon::start(&(neighbor + &self.filtering("sender") + tables));
        assert_eq!(daemon.json("status")["interfaces"][0]["hook"], self.hook);
        daemon
    }

    /// Returns a probe that sends from the sender, and watches every exit.
    pub fn probe(&self) -> Probe {
        self.probe_from("sender")
    }

    pub fn probe_from(&self, host: &'static str) -> Probe {
        self.probe_through(host, self.at(host, || packet_socket("eth0")).into(), 0)
    }

    /// Returns a probe that writes each frame to `link`, without its first `skipped` octets.
    pub fn probe_through(&self, network: &'static str, link: OwnedFd, skipped: usize) -> Probe {
        let mut probe = Probe::new(network, link, skipped, self.cpu);
        for exit in EXITS {
            probe.watch(exit, self.at(exit, || packet_socket("eth0")));
        }
        probe
    }
}
