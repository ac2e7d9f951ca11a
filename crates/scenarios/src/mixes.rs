//! The packets that common applications send, in one direction.

use crate::shape::Header::{Tcp, Udp};
use crate::shape::Length::{Exactly, PerFlow, Within};
use crate::shape::{ACK, ECN, FIN, Header, Length, Mix, PSH, RST, SYN};

/// A full segment on Ethernet, behind PPPoE, and on mobile networks and tunnels.
const FULL_SEGMENT: Length = PerFlow(&[1500, 1500, 1500, 1500, 1492, 1440, 1420]);
/// An ACK with timestamps, or without as Windows sends it.
const PURE_ACK: Length = PerFlow(&[52, 52, 40]);
const FULL_QUIC: Length = PerFlow(&[1228, 1278, 1278, 1280, 1378, 1385]);

/// Packets of one kind.
pub fn only(header: Header, length: Length) -> Mix {
    vec![(1, header, length)]
}

/// UDP of any length from `low` to `high`.
pub fn udp(low: u32, high: u32) -> Mix {
    only(Udp, Within(low, high))
}

/// The SYNs of Linux, Windows and Apple's systems.
pub fn syns() -> Mix {
    vec![
        (50, Tcp(SYN), Exactly(60)),
        (25, Tcp(SYN), Exactly(52)),
        (15, Tcp(SYN), Exactly(64)),
        (10, Tcp(SYN | ECN), Exactly(64)),
    ]
}

/// Servers' answers to those SYNs.
pub fn syn_acks() -> Mix {
    only(Tcp(SYN | ACK), PerFlow(&[60, 60, 60, 52]))
}

/// What clients send while they fetch over TLS: ACKs, handshakes, requests and a few uploads.
pub fn tls_requests() -> Mix {
    vec![
        (640, Tcp(ACK), PURE_ACK),
        (50, Tcp(ACK), PerFlow(&[64, 64, 72, 52])),
        (30, Tcp(PSH | ACK), PerFlow(&[569, 557, 420, 700])),
        (110, Tcp(PSH | ACK), Within(75, 250)),
        (70, Tcp(PSH | ACK), Within(250, 1300)),
        (66, Tcp(ACK), FULL_SEGMENT),
        (30, Tcp(FIN | ACK), PURE_ACK),
        (4, Tcp(RST), Exactly(40)),
    ]
}

/// What servers send while clients fetch over TLS.
pub fn tls_responses() -> Mix {
    vec![
        (640, Tcp(ACK), FULL_SEGMENT),
        (80, Tcp(PSH | ACK), FULL_SEGMENT),
        (140, Tcp(PSH | ACK), Within(75, 1400)),
        (120, Tcp(ACK), PURE_ACK),
        (17, Tcp(FIN | ACK), PURE_ACK),
        (3, Tcp(RST), Exactly(40)),
    ]
}

/// The data of a long TCP transfer.
pub fn bulk() -> Mix {
    vec![
        (92, Tcp(ACK), FULL_SEGMENT),
        (7, Tcp(PSH | ACK), FULL_SEGMENT),
        (1, Tcp(PSH | ACK), Within(80, 1400)),
    ]
}

/// Keystrokes and commands over TCP.
pub fn interactive() -> Mix {
    vec![
        (1, Tcp(ACK), PURE_ACK),
        (1, Tcp(PSH | ACK), Within(76, 200)),
    ]
}

/// What clients send while they fetch over QUIC: ACKs, requests and padded Initial packets.
pub fn quic_requests() -> Mix {
    vec![
        (74, Udp, Within(59, 75)),
        (16, Udp, Within(76, 700)),
        (10, Udp, FULL_QUIC),
    ]
}

/// What servers send while clients fetch over QUIC.
pub fn quic_responses() -> Mix {
    vec![
        (84, Udp, FULL_QUIC),
        (9, Udp, Within(53, 70)),
        (7, Udp, Within(71, 1200)),
    ]
}

pub fn dns_queries() -> Mix {
    vec![(8, Udp, Within(66, 90)), (2, Udp, Within(91, 130))]
}

/// Answers to a resolver that offers an EDNS size of 1,232.
pub fn dns_answers() -> Mix {
    vec![
        (60, Udp, Within(80, 220)),
        (28, Udp, Within(221, 620)),
        (12, Udp, Within(621, 1260)),
    ]
}

/// Players' inputs, of about `typical` bytes.
pub fn game_inputs(typical: u32) -> Mix {
    vec![
        (90, Udp, Within(typical - 15, typical + 25)),
        (10, Udp, Within(typical + 26, 420)),
    ]
}

/// The audio, video and reports of calls.
pub fn calls() -> Mix {
    vec![
        (20, Udp, Exactly(200)),
        (20, Udp, Within(90, 190)),
        (55, Udp, Within(900, 1230)),
        (5, Udp, Within(70, 130)),
    ]
}

/// Other traffic inside a tunnel whose longest packets have `full` bytes.
pub fn tunnelled(header: Header, full: u32) -> Mix {
    vec![
        (50, header, Exactly(full)),
        (30, header, PerFlow(&[108, 124])),
        (20, header, Within(125, 1300)),
    ]
}
