//! A sender, a veth and a receiver, with an address for each thing that a rule can do.

use std::fs::{self, File};
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{process, thread};

use floodwall_dataplane::{
    Filter, FilterSettings, Hook, InterfaceConfig, NamespaceLock, tcx_program_ids,
};
use floodwall_flowspec::{Actions, Nlri};
use floodwall_testkit::host::{ip, isolate, tc};
use floodwall_testkit::workloads::{dropping, host, udp_rule};
use rustix::thread::move_into_link_name_space;

pub const OPEN: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const BLOCKED: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 9);
/// Packets to these arrive only with DSCP 4, or with `STEERING_MARK`.
pub const MARKED: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
pub const STEERED: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);
pub const STEERING_MARK: u32 = 0x100;
pub const PORT: u16 = 4000;
pub const TIMEOUT: Duration = Duration::from_secs(60);
pub const LONG: Duration = Duration::from_secs(600);
pub const HOOKS: [Hook; 3] = [Hook::Xdp, Hook::XdpGeneric, Hook::Tc];

/// A veth pair, with the end `near` in the test's namespace and `far` in another.
pub struct Network {
    far: File,
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl Network {
    pub fn new() -> Option<Self> {
        isolate().then_some(())?;
        let at_far = thread::spawn(|| {
            assert!(isolate());
            let sender = UdpSocket::bind("0.0.0.0:0").unwrap();
            (File::open("/proc/thread-self/ns/net").unwrap(), sender)
        });
        let (far, sender) = at_far.join().unwrap();
        let receiver = UdpSocket::bind(("0.0.0.0", PORT)).unwrap();
        receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
        ip(&format!("address add {OPEN} dev lo"));
        ip(&format!("address add {BLOCKED} dev lo"));
        ip("route add local 198.51.100.0/24 dev lo table 100");
        ip(&format!("rule add to {MARKED} tos 0x10 table 100"));
        ip(&format!("rule add fwmark {STEERING_MARK} table 100"));
        let network = Self {
            far,
            sender,
            receiver,
        };
        network.add_veth("near");
        Some(network)
    }

    /// Creates the veth pair. Our end has this name, and always the same index.
    pub fn add_veth(&self, name: &str) {
        let far = self.far_path();
        ip(&format!(
            "link add name {name} index 50 address 2:0:0:0:0:1 type veth peer name far netns {far}"
        ));
        self.bring_up(name);
    }

    pub fn bring_up(&self, name: &str) {
        ip(&format!("link set {name} up"));
        ip(&format!("route replace 192.0.2.2 dev {name}"));
        self.at_far(|| {
            ip("link set far up");
            ip("address replace 192.0.2.2/24 dev far");
            ip(&format!("route replace default via {OPEN}"));
            for address in [OPEN, BLOCKED] {
                ip(&format!(
                    "neighbour replace {address} lladdr 2:0:0:0:0:1 dev far"
                ));
            }
        });
        // The kernel starts a link's queue a little after its carrier comes.
        self.receiver.set_nonblocking(true).unwrap();
        eventually("the link carries packets", || {
            self.send(OPEN);
            self.receiver.recv(&mut [0; 4]).is_ok()
        });
        while self.receiver.recv(&mut [0; 4]).is_ok() {}
        self.receiver.set_nonblocking(false).unwrap();
    }

    pub fn far_path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.far.as_raw_fd())
    }

    /// Moves `near` from the other namespace back to this one.
    pub fn bring_back(&self) {
        let here = fs::read_link("/proc/thread-self").unwrap();
        let command = format!("link set near netns /proc/{}/ns/net", here.display());
        self.at_far(|| ip(&command));
        self.bring_up("near");
    }

    /// Runs `work` in the other namespace.
    pub fn at_far<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let thread = scope.spawn(|| {
                move_into_link_name_space(self.far.as_fd(), None).unwrap();
                work()
            });
            thread.join().unwrap()
        })
    }

    pub fn send(&self, to: Ipv4Addr) {
        self.sender.send_to(&to.octets(), (to, PORT)).unwrap();
    }

    /// Receives the next packet, and returns the address that it was sent to.
    pub fn receive(&self) -> Ipv4Addr {
        let mut octets = [0; 4];
        self.receiver
            .recv(&mut octets)
            .expect("no good packet is lost");
        octets.into()
    }

    /// Returns whether a packet to `BLOCKED` is dropped, while one to `OPEN` arrives.
    pub fn drops(&self) -> bool {
        self.send(BLOCKED);
        self.send(OPEN);
        std::iter::repeat_with(|| self.receive())
            .take_while(|&to| to != OPEN)
            .count()
            == 0
    }

    /// Runs `work` under traffic, of which all to `good` must arrive and none to `BLOCKED`. Returns
    /// how many packets went to each good address.
    pub fn under_traffic(&self, good: &[Ipv4Addr], work: impl FnOnce()) -> u64 {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            let traffic = scope.spawn(|| {
                let rounds = (0..50_000_000)
                    .take_while(|&round| round < 100 || !done.load(Ordering::Relaxed));
                rounds.fold(0, |sent, _| {
                    for &to in good {
                        self.send(BLOCKED);
                        self.send(to);
                        assert_eq!(self.receive(), to);
                    }
                    sent + 1
                })
            });
            let stop = Stop(&done);
            work();
            drop(stop);
            traffic.join().unwrap()
        })
    }
}

pub fn rule(to: Ipv4Addr) -> Nlri {
    udp_rule(Some(host(to.into())), None, &[])
}

/// Loads a filter on no interface, with the rules for `BLOCKED` and `MARKED`.
pub fn loaded() -> Filter {
    let settings = FilterSettings {
        mark_mask: 0xff00,
        ..FilterSettings::default()
    };
    let marking = Actions {
        mark: Some(4),
        ..Actions::default()
    };
    let mut filter = Filter::load(settings).unwrap();
    filter.insert(&rule(BLOCKED), &dropping()).unwrap();
    filter.insert(&rule(MARKED), &marking).unwrap();
    filter.commit().unwrap();
    filter
}

pub fn take_lock(linger: Duration) -> NamespaceLock {
    NamespaceLock::take(linger).unwrap()
}

pub fn set_hooks(filter: &mut Filter, hooks: &[(&str, Hook)]) {
    let configs = hooks
        .iter()
        .map(|&(name, hook)| InterfaceConfig::new(name, hook));
    filter.set_interfaces(configs.collect()).unwrap();
}

pub fn take_over(filter: &mut Filter, lock: NamespaceLock, hook: Hook) {
    let configs = vec![InterfaceConfig::new("near", hook)];
    filter.attach_with_lock(lock, configs).unwrap();
}

pub fn attach(mut filter: Filter, name: &str, hook: Hook, linger: Duration) -> Filter {
    let configs = vec![InterfaceConfig::new(name, hook)];
    filter.attach_with_lock(take_lock(linger), configs).unwrap();
    filter
}

/// Attaches a filter to `near` that does not linger.
pub fn filtering(hook: Hook) -> Filter {
    attach(loaded(), "near", hook, Duration::ZERO)
}

/// Returns the first interface's hook and problem.
pub fn status(filter: &Filter) -> (Option<Hook>, &str) {
    let status = &filter.interfaces()[0];
    (status.hook, status.problem.as_deref().unwrap_or_default())
}

/// Returns the hooks on an interface. Any clsact qdisc or tcx program counts as tc.
pub fn hooks_on(name: &str) -> Vec<Hook> {
    let shown = ip(&format!("link show {name}")) + &tc(&format!("qdisc show dev {name}"));
    let has_tcx = !tcx_program_ids(name).is_empty();
    let signs = HOOKS.into_iter().zip([" xdp ", " xdpgeneric ", " clsact "]);
    signs
        .filter_map(|(hook, sign)| {
            (shown.contains(sign) || hook == Hook::Tc && has_tcx).then_some(hook)
        })
        .collect()
}

/// Returns the names of the pins of every namespace, with the links' ids removed.
pub fn pins() -> Vec<String> {
    let folders = fs::read_dir("/sys/fs/bpf/floodwall").into_iter().flatten();
    let pins = folders.flat_map(|pin_dir| fs::read_dir(pin_dir.unwrap().path()).unwrap());
    let names = pins.map(|pin| pin.unwrap().file_name().into_string().unwrap());
    let mut names = Vec::from_iter(names.map(|name| name.replace(char::is_numeric, "")));
    names.sort();
    names
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < TIMEOUT, "never: {what}");
        thread::sleep(Duration::from_millis(20));
    }
}
