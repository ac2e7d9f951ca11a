//! A router in the test's own namespace, with neighbours in theirs.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use floodwall_dataplane::{RedirectTarget, RouteManager, RouteSettings, RoutingTable};
use floodwall_flowspec::IpVersion::{self, V4, V6};
use floodwall_testkit::host::{ip, isolate};
use socket2::SockRef;

/// The neighbours. The nth is 10.0.n.2 and fd00:n::2, on the router's interface `out`n.
pub const NORMAL: usize = 1;
pub const SCRUBBER: usize = 2;
pub const SPARE: usize = 3;
const PORT: u16 = 4000;

/// The addresses that the tests of one IP version use.
pub struct AddressPlan {
    pub version: IpVersion,
    /// The flag that selects this version in `ip`.
    flag: &'static str,
    source: &'static str,
    /// Where the packets are addressed. Every neighbour answers to it.
    pub victim: &'static str,
    /// A redirect's target, some hops away.
    pub remote: &'static str,
}

pub const PLANS: [AddressPlan; 2] = [
    AddressPlan {
        version: V4,
        flag: "-4",
        source: "198.51.100.1",
        victim: "203.0.113.1",
        remote: "192.0.2.9",
    },
    AddressPlan {
        version: V6,
        flag: "-6",
        source: "2001:db8:1::1",
        victim: "2001:db8:2::1",
        remote: "2001:db8:3::9",
    },
];

impl AddressPlan {
    pub fn ip(&self, words: &str) -> String {
        ip(&format!("{} {words}", self.flag))
    }

    pub fn neighbour(&self, n: usize) -> String {
        match self.version {
            V4 => format!("10.0.{n}.2"),
            V6 => format!("fd00:{n}::2"),
        }
    }

    /// Sets the route to the remote target.
    pub fn route(&self, how: &str) {
        self.ip(&format!("route replace {} {how}", self.remote));
    }

    pub fn default_via(&self, n: usize, table: &str) {
        let gateway = self.neighbour(n);
        self.ip(&format!("route add default via {gateway} {table}"));
    }

    pub fn route_via(&self, n: usize) {
        self.route(&format!("via {}", self.neighbour(n)));
    }

    /// Returns what the kernel says that it would do with a packet that has this mark.
    pub fn decision(&self, mark: u32) -> String {
        let (flag, victim, source) = (self.flag, self.victim, self.source);
        let words = format!("{flag} route get fibmatch {victim} from {source} iif in mark {mark}");
        let output = Command::new("ip").args(words.split(' ')).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }
}

pub struct Router {
    pub routes: RouteManager,
    neighbours: Vec<UdpSocket>,
    sent: Cell<u32>,
}

impl Router {
    /// Returns `None` if the test must be skipped.
    pub fn new() -> Option<Self> {
        Self::with(&[])
    }

    /// Builds the router, and runs these `ip` commands on the scrubber.
    pub fn with(commands: &[&str]) -> Option<Self> {
        if !isolate() {
            return None;
        }
        prepare();
        set("ipv4/conf/all/forwarding", 1);
        set("ipv6/conf/all/forwarding", 1);
        set("ipv4/conf/all/accept_local", 1);
        // A packet keeps its mark across a veth whose ends are in one namespace.
        let mac = "address 02:00:00:00:00:01";
        run_ip(&[
            &format!("link add name feed {mac} type veth peer name in {mac}"),
            "link set in up",
            "link set feed arp off up",
        ]);
        let neighbours = [NORMAL, SCRUBBER, SPARE]
            .map(|n| neighbour(n, if n == SCRUBBER { commands } else { &[] }));
        for plan in &PLANS {
            plan.ip(&format!("address add {} dev feed", plan.source));
            plan.ip("route add default dev feed table 7");
            plan.ip("rule add priority 500 oif feed lookup 7");
            plan.ip(&format!(
                "route add {} via {}",
                plan.victim,
                plan.neighbour(NORMAL)
            ));
        }
        Some(Self {
            routes: RouteManager::new(RouteSettings::default()),
            neighbours: neighbours.into(),
            sent: Cell::new(0),
        })
    }

    pub fn acquire(&mut self, plan: &AddressPlan, target: &RedirectTarget) -> u32 {
        self.routes.acquire(plan.version, target);
        self.routes.mark(plan.version, target).unwrap()
    }

    pub fn reason(&mut self, plan: &AddressPlan, target: &RedirectTarget) -> String {
        self.routes.acquire(plan.version, target);
        self.routes
            .mark(plan.version, target)
            .unwrap_err()
            .to_string()
    }

    /// Returns whether the kernel delivers `address` to this host, for traffic that uses `table`.
    pub fn is_own(&mut self, table: &RoutingTable, address: &str) -> bool {
        let networks = self.routes.own_networks(table).unwrap();
        let address = address.parse().unwrap();
        networks.iter().any(|network| network.contains(address))
    }

    /// Sends a packet with this mark, and returns the neighbour that receives it.
    pub fn receiver(&self, plan: &AddressPlan, mark: u32) -> usize {
        let number = self.send(plan, mark);
        let mut received = [0; 4];
        let index =
            wait_for(|| (self.neighbours.iter()).position(|n| n.recv(&mut received).is_ok()));
        assert_eq!(
            u32::from_be_bytes(received),
            number,
            "an earlier packet leaked"
        );
        index + 1
    }

    pub fn assert_dropped(&self, plan: &AddressPlan, mark: u32) {
        let decision = plan.decision(mark);
        assert!(
            decision.contains("Invalid argument") || decision.contains("blackhole"),
            "{decision}"
        );
        self.assert_no_leak(plan, mark);
    }

    /// Asserts that the marked packet skips the normal route, where it would precede an unmarked
    /// one.
    pub fn assert_no_leak(&self, plan: &AddressPlan, mark: u32) {
        self.send(plan, mark);
        assert_eq!(self.receiver(plan, 0), NORMAL);
    }

    fn send(&self, plan: &AddressPlan, mark: u32) -> u32 {
        let socket = UdpSocket::bind((plan.source, 0)).unwrap();
        SockRef::from(&socket).bind_device(Some(b"feed")).unwrap();
        SockRef::from(&socket).set_mark(mark).unwrap();
        self.sent.set(self.sent.get() + 1);
        let victim = SocketAddr::new(plan.victim.parse().unwrap(), PORT);
        socket
            .send_to(&self.sent.get().to_be_bytes(), victim)
            .unwrap();
        self.sent.get()
    }
}

fn neighbour(n: usize, commands: &[&str]) -> UdpSocket {
    let router = rustix::thread::gettid().as_raw_nonzero();
    let host = || {
        assert!(isolate());
        prepare();
        ip(&format!(
            "link add name wire type veth peer name out{n} netns {router}"
        ));
        configure("wire", n, 2);
        for plan in &PLANS {
            plan.ip(&format!("address add {} dev lo", plan.victim));
        }
        run_ip(commands);
        UdpSocket::bind(("::", PORT)).unwrap()
    };
    let socket = thread::scope(|scope| scope.spawn(host).join().unwrap());
    socket.set_nonblocking(true).unwrap();
    configure(&format!("out{n}"), n, 1);
    socket
}

/// Brings up an interface as this host on the nth link.
pub fn configure(interface: &str, n: usize, host: u8) {
    ip(&format!("link set {interface} up"));
    ip(&format!(
        "address replace 10.0.{n}.{host}/24 dev {interface}"
    ));
    ip(&format!(
        "address replace fd00:{n}::{host}/64 dev {interface}"
    ));
}

fn prepare() {
    for scope in ["all", "default"] {
        set(&format!("ipv4/conf/{scope}/rp_filter"), 0);
        set(&format!("ipv4/conf/{scope}/src_valid_mark"), 0);
        set(&format!("ipv6/conf/{scope}/accept_dad"), 0);
    }
}

pub fn set(setting: &str, value: u32) {
    fs::write(format!("/proc/sys/net/{setting}"), value.to_string()).unwrap();
}

pub fn run_ip(commands: &[&str]) {
    for command in commands {
        ip(command);
    }
}

pub fn to_table(number: u32) -> RedirectTarget {
    RedirectTarget::Table(RoutingTable::Number(number))
}

pub fn to(address: &str) -> RedirectTarget {
    to_within(address, RoutingTable::Main)
}

pub fn to_within(address: &str, within: RoutingTable) -> RedirectTarget {
    let address: IpAddr = address.parse().unwrap();
    RedirectTarget::Address { address, within }
}

/// Returns every policy rule, and every route that the kernel did not create by itself.
pub fn kernel_state() -> Vec<String> {
    let lists = PLANS
        .map(|plan| plan.ip("rule") + &plan.ip("route show table all"))
        .concat();
    let lines = lists.lines().filter(|line| !line.contains("proto kernel"));
    let tidy = |line: String| Vec::from_iter(line.split_whitespace()).join(" ");
    Vec::from_iter(lines.map(|line| tidy(line.replace("linkdown", ""))))
}

pub fn wait_for<T>(mut found: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(start.elapsed() < Duration::from_secs(30), "waited in vain");
        thread::sleep(Duration::from_millis(2));
    }
}
