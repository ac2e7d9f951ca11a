//! The names by which operators know each vector.

use crate::baseline::ServiceKey;
use crate::kind::{Kind, Segment};
use crate::reflectors::{DNS, OrdinaryUse, QUIC, reflector_at};

/// `sources` is how many the flood's samples have.
pub fn vector_name(key: &ServiceKey, sources: usize) -> String {
    let name = match (key.kind, key.ports) {
        (Kind::Tcp(Segment::Syn), _) => "SYN flood",
        (Kind::Tcp(Segment::SynAck), _) => "SYN-ACK reflection",
        (Kind::Tcp(Segment::Ack), _) => "ACK flood",
        (Kind::Tcp(Segment::Push), _) => "PSH-ACK flood",
        (Kind::Tcp(Segment::Reset), _) => "RST flood",
        (Kind::Tcp(Segment::Fin), _) => "FIN flood",
        (Kind::Tcp(_), _) => "invalid TCP flags",
        (Kind::Udp | Kind::UdpFirst, [Some(port), to]) if key.has_signature || to != Some(port) => {
            return match reflector_at(port) {
                Some(it) if key.has_signature || it.ordinary_use == OrdinaryUse::Answers => {
                    format!("{} amplification", it.name)
                }
                Some(it) => format!("{} reflection", it.name),
                None if sources < 4 => "UDP flood".into(),
                None => format!("UDP reflection from port {port}"),
            };
        }
        (Kind::Udp | Kind::UdpFirst, _) if key.has_signature => "UDP amplification",
        (Kind::Udp, [_, Some(DNS)]) => "DNS query flood",
        (Kind::Udp, [_, Some(QUIC)]) => "QUIC flood",
        (Kind::Udp | Kind::UdpFirst, _) => "UDP flood",
        (Kind::Icmp, _) => "ICMP flood",
        (Kind::LaterFragment, _) => "IP fragments",
        (Kind::Truncated, _) => "malformed packets",
        (Kind::Portless, [Some(47), _]) => "GRE flood",
        (Kind::Portless, [Some(50), _]) => "ESP flood",
        (Kind::Portless, [Some(protocol), _]) => return format!("IP protocol {protocol} flood"),
        (Kind::Portless, _) => "IP protocol flood",
    };
    name.into()
}
