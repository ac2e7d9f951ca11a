//! A scripted BGP neighbour. It encodes its own messages, so it shares no bug with our codec.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use floodwall_flowspec::{Family, Nlri};
use floodwall_syntax::parse_rule;
use socket2::{Domain, Socket, Type};

use super::PATIENCE;
use super::daemon::ASN;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// Returns a graceful restart capability for IPv4 Flowspec alone, with the Forwarding State bit
/// set.
pub fn graceful_restart(seconds: u8) -> [u8; 8] {
    [64, 6, 0, seconds, 0, 1, 133, 0x80]
}

/// An established session, which ends when this is dropped.
pub struct Neighbor {
    stream: TcpStream,
    /// The AS path to announce. It starts as the neighbour's AS if external, and empty if internal.
    pub as_path: Vec<u32>,
    /// The body of the daemon's OPEN.
    pub heard_open: Vec<u8>,
    internal: bool,
}

impl Neighbor {
    /// Dials the daemon from `127.0.0.HOST`.
    pub fn dial(daemon: SocketAddr, host: u8, asn: u32) -> Self {
        Self::dial_offering(daemon, host, asn, &[])
    }

    /// As [`dial`](Self::dial), with more capabilities.
    pub fn dial_offering(daemon: SocketAddr, host: u8, asn: u32, more: &[u8]) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket
            .bind(&SocketAddr::from(([127, 0, 0, host], 0)).into())
            .unwrap();
        socket.connect(&daemon.into()).unwrap();
        Self::open_offering(socket.into(), host, asn, more)
    }

    /// Opens a session as `192.0.2.HOST`, with every Flowspec family and no hold time.
    pub fn open(stream: TcpStream, host: u8, asn: u32) -> Self {
        Self::open_offering(stream, host, asn, &[])
    }

    fn open_offering(stream: TcpStream, host: u8, asn: u32, more: &[u8]) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut capabilities = [&[65, 4][..], &asn.to_be_bytes(), more].concat();
        for (afi, safi) in Family::ALL.map(Family::afi_safi) {
            capabilities.extend([1, 4, 0, afi as u8, 0, safi]);
        }
        let ([_, _, high, low], length) = (asn.to_be_bytes(), capabilities.len() as u8);
        let head = [4, high, low, 0, 0, 192, 0, 2, host, length + 2, 2, length];
        let internal = asn == ASN;
        let as_path = if internal { vec![] } else { vec![asn] };
        let mut neighbor = Self {
            stream,
            as_path,
            heard_open: vec![],
            internal,
        };
        neighbor.send(OPEN, &[&head[..], &capabilities].concat());
        neighbor.heard_open = neighbor.receive(OPEN);
        neighbor.send(KEEPALIVE, &[]);
        neighbor.receive(KEEPALIVE);
        neighbor
    }

    /// Announces a rule, given as text.
    pub fn announce(&mut self, rule: &str) {
        let rule = parse_rule(rule).unwrap();
        let actions = [8, 20].map(|length| {
            let all = (rule.attributes.extended_communities.iter()).map(|each| each.as_bytes());
            Vec::from_iter(all.filter(|each| each.len() == length)).concat()
        });
        self.reach(
            rule.nlri.family(),
            rule.nlri.as_bytes(),
            &actions[0],
            &actions[1],
        );
    }

    /// Announces exactly these NLRIs, with these 8-octet communities, in one UPDATE.
    pub fn announce_bytes(&mut self, family: Family, nlris: &[u8], actions: &[u8]) {
        self.reach(family, nlris, actions, &[]);
    }

    fn reach(&mut self, family: Family, nlris: &[u8], actions: &[u8], ipv6_actions: &[u8]) {
        let mut as_path = Vec::new();
        if !self.as_path.is_empty() {
            as_path.extend([2, self.as_path.len() as u8]);
            as_path.extend(self.as_path.iter().flat_map(|asn| asn.to_be_bytes()));
        }
        let reach = [&identifiers(family)[..], &[0, 0], nlris].concat();
        let mut attributes = vec![
            attribute(0x80, 14, &reach),
            attribute(0x40, 1, &[0]),
            attribute(0x40, 2, &as_path),
        ];
        attributes.extend(self.internal.then(|| attribute(0x40, 5, &[0, 0, 0, 100])));
        attributes.extend((!actions.is_empty()).then(|| attribute(0xc0, 16, actions)));
        attributes.extend((!ipv6_actions.is_empty()).then(|| attribute(0xc0, 25, ipv6_actions)));
        self.update(&attributes.concat());
    }

    /// Withdraws a rule, given as text.
    pub fn withdraw(&mut self, rule: &str) {
        let nlri = parse_rule(rule).unwrap().nlri;
        self.update(&attribute(
            0x80,
            15,
            &[&identifiers(nlri.family()), nlri.as_bytes()].concat(),
        ));
    }

    /// Waits for a NOTIFICATION, and returns its code and subcode.
    pub fn notification(&mut self) -> (u8, u8) {
        let body = self.receive(NOTIFICATION);
        (body[0], body[1])
    }

    /// Sends End-of-RIB for `family`.
    pub fn end_of_rib(&mut self, family: Family) {
        self.update(&attribute(0x80, 15, &identifiers(family)));
    }

    /// Announces an IPv4 unicast /24, as an internal neighbour.
    pub fn announce_route(&mut self, network: [u8; 3]) {
        let attributes = hex::decode("40010100400200400304c000020240050400000064").unwrap();
        let lengths = [0, 0, 0, attributes.len() as u8];
        self.send(
            UPDATE,
            &[&lengths[..], &attributes, &[24], &network].concat(),
        );
    }

    /// Waits for a ROUTE-REFRESH, and returns its body.
    pub fn route_refresh(&mut self) -> Vec<u8> {
        self.receive(ROUTE_REFRESH)
    }

    /// Reads UPDATEs until `count` rules have been announced, and returns their NLRIs.
    pub fn read_rules(&mut self, count: usize) -> Vec<Vec<u8>> {
        let mut rules = Vec::new();
        while rules.len() < count {
            let body = self.receive(UPDATE);
            // MP_REACH_NLRI comes first (RFC 7606 5.1), and here with no next hop.
            let (length, value) = match &body[4..] {
                [0x90, 14, high, low, value @ ..] => ([*high, *low], value),
                [0x80, 14, length, value @ ..] => ([0, *length], value),
                _ => continue,
            };
            let mut rest = &value[5..u16::from_be_bytes(length).into()];
            while !rest.is_empty() {
                let (rule, after) = Nlri::split_first(rest).unwrap();
                rules.push(rule.to_vec());
                rest = after;
            }
        }
        rules
    }

    fn update(&mut self, attributes: &[u8]) {
        let length = (attributes.len() as u16).to_be_bytes();
        self.send(UPDATE, &[&[0, 0], &length, attributes].concat());
    }

    fn send(&mut self, kind: u8, body: &[u8]) {
        let length = (19 + body.len() as u16).to_be_bytes();
        self.stream
            .write_all(&[&[0xff; 16][..], &length, &[kind], body].concat())
            .unwrap();
    }

    /// Skips to the next message of this type, and returns its body.
    fn receive(&mut self, kind: u8) -> Vec<u8> {
        loop {
            let mut head = [0; 19];
            self.stream.read_exact(&mut head).unwrap();
            let mut body = vec![0; usize::from(u16::from_be_bytes([head[16], head[17]])) - 19];
            self.stream.read_exact(&mut body).unwrap();
            if head[18] == kind {
                return body;
            }
            assert_ne!(head[18], NOTIFICATION, "{body:?}");
        }
    }
}

fn identifiers(family: Family) -> [u8; 3] {
    let (afi, safi) = family.afi_safi();
    [0, afi as u8, safi]
}

fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    const EXTENDED_LENGTH: u8 = 0x10;
    let length = (value.len() as u16).to_be_bytes();
    [&[flags | EXTENDED_LENGTH, code], &length, value].concat()
}
