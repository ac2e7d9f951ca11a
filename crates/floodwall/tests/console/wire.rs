//! Sends a UDP flood over a veth from another network namespace.

use std::fs::File;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::{process, thread};

use floodwall_testkit::host::ip;
use nix::sched::{CloneFlags, setns, unshare};

use crate::support::PATIENCE;

/// The end of the veth in the daemon's namespace.
pub const LINK: &str = "eth0";
/// A rule that stops the flood.
pub const FLOOD_RULE: &str = "dst 198.18.0.1 proto udp sport 11211 then drop";

pub struct Wire {
    namespace: File,
    attacker: UdpSocket,
    user: UdpSocket,
}

/// The socket in the daemon's namespace that the flood is sent to.
pub struct Victim<'a> {
    wire: &'a Wire,
    socket: UdpSocket,
}

impl Wire {
    /// Creates the veth, with [`LINK`] in this thread's network namespace.
    pub fn lay() -> Self {
        let namespace = File::open("/proc/thread-self/ns/net").unwrap();
        let here = format!("/proc/{}/fd/{}", process::id(), namespace.as_raw_fd());
        let outside = thread::spawn(move || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            ip(&format!(
                "link add out type veth peer name {LINK} netns {here}"
            ));
            ip("address add 198.18.0.2/24 dev out");
            ip("link set out up");
            [11211, 50000].map(|port| UdpSocket::bind(("198.18.0.2", port)).unwrap())
        });
        let [attacker, user] = outside.join().unwrap();
        // Chromium fails its requests when an address appears, as a link-local one would in a second.
        ip(&format!("link set {LINK} addrgenmode none"));
        ip(&format!("address add 198.18.0.1/24 dev {LINK}"));
        ip(&format!("link set {LINK} up"));
        Self {
            namespace,
            attacker,
            user,
        }
    }

    /// Moves this thread to the namespace that has [`LINK`].
    pub fn enter(&self) {
        setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
    }

    pub fn victim(&self) -> Victim<'_> {
        let socket = UdpSocket::bind("198.18.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Victim { wire: self, socket }
    }
}

impl Victim<'_> {
    /// Sends `count` packets of the flood, which must all arrive.
    #[track_caller]
    pub fn expect_passed(&self, count: usize) {
        for _ in 0..count {
            self.send(&self.wire.attacker);
            self.expect_one_from(&self.wire.attacker);
        }
    }

    /// Sends `count` packets of the flood and then a good one, which must be the first to arrive.
    #[track_caller]
    pub fn expect_dropped(&self, count: usize) {
        (0..count).for_each(|_| self.send(&self.wire.attacker));
        self.send(&self.wire.user);
        self.expect_one_from(&self.wire.user);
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
