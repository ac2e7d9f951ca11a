//! Sends a UDP flood over a veth from another network namespace.

use std::net::UdpSocket;
use std::sync::Arc;

use floodwall_testkit::e2e::{Namespace, TIMEOUT};
use floodwall_testkit::host::ip;

use crate::traffic::Traffic;

/// The end of the veth in the daemon's namespace.
pub const LINK: &str = "eth0";
/// A rule that stops the flood.
pub const FLOOD_RULE: &str = "dst 198.18.0.1 proto udp sport 11211 then drop";

pub struct FloodLink {
    namespace: Namespace,
    attacker: UdpSocket,
    good_sender: UdpSocket,
    /// The detector takes a few flows for a transfer, so a steady flood comes from many hosts.
    reflectors: Arc<[UdpSocket]>,
}

/// The socket in the daemon's namespace that the flood is sent to.
pub struct Victim<'a> {
    link: &'a FloodLink,
    socket: UdpSocket,
}

impl FloodLink {
    /// Creates the veth, with [`LINK`] in this thread's network namespace.
    pub fn create() -> Self {
        let namespace = Namespace::current();
        let here = namespace.path();
        let ([attacker, good_sender], reflectors) = Namespace::create().run(|| {
            ip(&format!(
                "link add out type veth peer name {LINK} netns {here}"
            ));
            ip("address add 198.18.0.2/24 dev out");
            ip("link set out up");
            ip("link set lo up");
            ip("address add 198.19.200.0/24 dev lo");
            let reflector = |host| UdpSocket::bind(format!("198.19.200.{host}:11211")).unwrap();
            (
                [11211, 50000].map(|port| UdpSocket::bind(("198.18.0.2", port)).unwrap()),
                (1..=100).map(reflector).collect(),
            )
        });
        // Chromium fails its requests when an address appears, as a link-local one soon would.
        ip(&format!("link set {LINK} addrgenmode none"));
        ip(&format!("address add 198.18.0.1/24 dev {LINK}"));
        ip(&format!("link set {LINK} up"));
        ip("route add 198.19.200.0/24 via 198.18.0.2");
        Self {
            namespace,
            attacker,
            good_sender,
            reflectors,
        }
    }

    /// Moves this thread to the namespace that has [`LINK`].
    pub fn enter(&self) {
        self.namespace.enter();
    }

    pub fn victim(&self) -> Victim<'_> {
        let socket = UdpSocket::bind("198.18.0.1:0").unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Victim { link: self, socket }
    }
}

impl Victim<'_> {
    /// Sends `count` packets of the flood, which must all arrive.
    #[track_caller]
    pub fn expect_passed(&self, count: usize) {
        for _ in 0..count {
            self.send(&self.link.attacker);
            self.expect_one_from(&self.link.attacker);
        }
    }

    /// Sends `count` packets of the flood and then a good one, which must be the first to arrive.
    #[track_caller]
    pub fn expect_dropped(&self, count: usize) {
        (0..count).for_each(|_| self.send(&self.link.attacker));
        self.send(&self.link.good_sender);
        self.expect_one_from(&self.link.good_sender);
    }

    /// Starts a flood of `rate` packets a second, of 1,400 bytes, which [`FLOOD_RULE`] matches. At
    /// 2,000, it is an attack for a `[[detect]]` group of 198.18.0.0/24 with a threshold of `500pps`.
    pub fn flood(&self, rate: u32) -> Traffic {
        traffic(self.link.reflectors.clone(), rate, 1400)
    }

    /// Starts good traffic of `rate` packets a second, of 100 bytes, from port 50000.
    pub fn good_traffic(&self, rate: u32) -> Traffic {
        let sender = self.link.good_sender.try_clone().unwrap();
        traffic(Arc::new([sender]), rate, 100)
    }

    fn send(&self, from: &UdpSocket) {
        from.send_to(&[0; 72], self.socket.local_addr().unwrap())
            .unwrap();
    }

    #[track_caller]
    fn expect_one_from(&self, sender: &UdpSocket) {
        let (_, from) = self.socket.recv_from(&mut [0]).unwrap();
        assert_eq!(from, sender.local_addr().unwrap());
    }
}

fn traffic(sources: Arc<[UdpSocket]>, rate: u32, length: usize) -> Traffic {
    let sink = UdpSocket::bind("198.18.0.1:0").unwrap();
    Traffic::start(sources, sink, rate, length)
}
