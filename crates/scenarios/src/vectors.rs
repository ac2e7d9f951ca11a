//! Common floods, at the network's flood rate and the usual time.

use floodwall_flowspec::Prefix;

use crate::mixes::{only, udp};
use crate::network::Network;
use crate::peers::Pool::{Scattered, Subscribers};
use crate::peers::{Peers, evenly, one_shot, spoofed, steady};
use crate::scenario::{LENGTH, START};
use crate::shape::Header::{Tcp, Udp};
use crate::shape::Length::{Exactly, PerFlow, Within};
use crate::shape::Port::{Fixed, OneOf};
use crate::shape::{ACK, HIGH, Header, Length, Mix, Port, SYN};
use crate::stream::{Role, Stream};

impl Network {
    pub(crate) fn flood(&self, to: Prefix, peers: Peers, ports: (Port, Port), mix: Mix) -> Stream {
        self.hostile(Stream::new("flood", to, 0.0, peers, ports, mix))
    }

    /// Turns a stream into a flood of the same shape.
    pub(crate) fn hostile(&self, stream: Stream) -> Stream {
        let flood = stream.role(Role::Flood).rate(self.flood_rate);
        flood.during(START, START + LENGTH)
    }

    /// Answers from so many reflectors, of which a few send much, each to ever new ports.
    pub(crate) fn reflection(&self, to: Prefix, port: u16, reflectors: u32, mix: Mix) -> Stream {
        let peers = Peers {
            skew: 2,
            ..one_shot(Scattered(reflectors))
        };
        self.flood(to, peers, (Fixed(port), HIGH), mix)
    }

    /// Answers to `monlist`. The last packet of a list is shorter.
    pub(crate) fn ntp_amplification(&self, to: Prefix) -> Stream {
        let last = PerFlow(&[108, 180, 252, 324, 396]);
        let mix = vec![(99, Udp, Exactly(468)), (1, Udp, last)];
        self.reflection(to, 123, 2500, mix)
    }

    /// Answers for a large record, most of them in fragments.
    pub(crate) fn dns_amplification(&self, to: Prefix) -> Stream {
        let whole = Exactly(3000 + self.odd_length);
        let mix = vec![(9, Udp, whole), (1, Udp, Within(1300, 1500))];
        self.reflection(to, 53, 9000, mix)
    }

    pub(crate) fn ssdp_amplification(&self, to: Prefix) -> Stream {
        self.reflection(to, 1900, 40_000, udp(270, 410))
    }

    pub(crate) fn cldap_amplification(&self, to: Prefix) -> Stream {
        self.reflection(to, 389, 1800, udp(2600, 3200))
    }

    /// A few strong reflectors, each with one flow.
    pub(crate) fn memcached_amplification(&self, to: Prefix) -> Stream {
        let flood = self.reflection(to, 11211, 150, udp(1428, 1428));
        flood.peers(steady(Scattered(150)))
    }

    /// Servers' answers to forged SYNs. Those had no options, so the answers have only an MSS.
    pub(crate) fn syn_ack_reflection(&self, to: Prefix) -> Stream {
        let ports = (OneOf(&[80, 80, 443, 443, 22]), HIGH);
        let mix = only(Tcp(SYN | ACK), Exactly(44));
        self.flood(to, evenly(Scattered(200_000)), ports, mix)
    }

    /// Packets of one kind from forged addresses.
    pub(crate) fn forged(&self, to: Prefix, port: u16, header: Header, length: Length) -> Stream {
        self.flood(to, spoofed(), (HIGH, Fixed(port)), only(header, length))
    }

    /// SYNs with no options, which no operating system sends, to port 443.
    pub(crate) fn bare_syns(&self, to: Prefix) -> Stream {
        self.forged(to, 443, Tcp(SYN), Exactly(40))
    }

    /// UDP with random addresses, ports and lengths.
    pub(crate) fn random_udp(&self, to: Prefix) -> Stream {
        self.flood(to, spoofed(), (HIGH, HIGH), udp(28, 1500))
    }

    /// One flow from each of so many bots, which live in the same networks as the clients.
    pub(crate) fn botnet(&self, to: Prefix, port: u16, bots: u32, mix: Mix) -> Stream {
        self.flood(to, steady(Subscribers(bots)), (HIGH, Fixed(port)), mix)
    }
}
