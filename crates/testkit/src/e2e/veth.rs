//! Sends frames through the filter on a veth, and checks which of them pass.

use std::io::{Read, Write};

use socket2::Socket;

use super::net::{on_one_cpu, packet_socket};
use super::packets::packet;
use super::wait::uninterrupted;
use crate::host::{ip, isolate};

/// The configuration that filters the receiving end of a [`Veth`].
pub const VETH_FILTER: &str = "[[interface]]\nname = 'in0'\n";

/// The EtherType that is reserved for experiments. It is not IP, so every filter passes it.
const MARKER_TYPE: [u8; 2] = [0x88, 0xb5];

/// A veth pair, with a socket that sends into one end, and one behind the filter at the other.
pub struct Veth {
    sender: Socket,
    tap: Socket,
}

impl Veth {
    /// Moves the test to a new namespace and creates the veth. Returns `None` if it is skipped.
    pub fn isolated() -> Option<Self> {
        isolate().then(|| {
            ip("link add name out0 mtu 9000 type veth peer name in0 mtu 9000");
            // Without an IPv6 link-local address, neither end sends packets of its own.
            for link in ["out0", "in0"] {
                ip(&format!("link set {link} addrgenmode none"));
                ip(&format!("link set {link} up"));
            }
            Self {
                sender: packet_socket("out0"),
                tap: packet_socket("in0"),
            }
        })
    }

    /// Sends each [`packet`] once, and checks its verdict.
    #[track_caller]
    pub fn expect(&self, dropped: &[&str], passed: &[&str]) {
        let all = dropped.iter().chain(passed).copied();
        let arrived: Vec<_> = all.filter(|words| self.passes(&packet(words))).collect();
        assert_eq!(arrived, passed, "these are to be dropped: {dropped:?}");
    }

    /// Returns whether the frame passes. A marker frame follows it, so a drop needs no timeout.
    fn passes(&self, frame: &[u8]) -> bool {
        let marker = [&frame[..12], &MARKER_TYPE, &[0; 46]].concat();
        on_one_cpu(None, || {
            (&self.sender).write_all(frame).unwrap();
            (&self.sender).write_all(&marker).unwrap();
        });
        let (mut buffer, mut passed) = (vec![0; 1 << 14], false);
        loop {
            let length =
                uninterrupted(|| (&self.tap).read(&mut buffer)).expect("the marker passes");
            if buffer[..length] == marker {
                return passed;
            }
            passed |= buffer[..length] == *frame;
        }
    }
}
