//! A scripted BGP neighbour. It encodes its own messages, so it shares no bug with our codec.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use floodwall_flowspec::{Family, Nlri};
use floodwall_syntax::parse_rule;
use socket2::SockRef;

use super::bgp::{KEEPALIVE, NOTIFICATION, OPEN, ROUTE_REFRESH, UPDATE, message, read_message};
use super::daemon::ASN;
use super::net::connect_from;
use super::wait::TIMEOUT;

/// The extended community that drops, in hex.
pub const DROP: &str = "8006000000000000";

/// Returns a path attribute, in hex like its value.
pub fn attribute(flags: u8, code: u8, value: &str) -> String {
    hex::encode(encode_attribute(flags, code, &unhex(value)))
}

/// Returns the attribute of 8-octet extended communities, in hex like them.
pub fn actions(communities: &str) -> String {
    attribute(0xc0, 16, communities)
}

/// Returns a graceful restart capability for IPv4 Flowspec alone, with the Forwarding State bit
/// set.
pub fn graceful_restart(seconds: u8) -> [u8; 8] {
    [64, 6, 0, seconds, 0, 1, 133, 0x80]
}

/// An established session, which ends when this is dropped. It sends only one KEEPALIVE.
pub struct Neighbor {
    stream: TcpStream,
    /// The AS path to announce. It starts as the neighbour's AS if external, and empty if internal.
    pub as_path: Vec<u32>,
    /// The body of the daemon's OPEN.
    pub daemon_open: Vec<u8>,
    internal: bool,
}

impl Neighbor {
    /// Dials the daemon from `127.0.0.HOST`.
    pub fn dial(daemon: SocketAddr, host: u8, asn: u32) -> Self {
        Self::dial_offering(daemon, host, asn, &[])
    }

    /// As [`dial`](Self::dial), with more capabilities.
    pub fn dial_offering(daemon: SocketAddr, host: u8, asn: u32, more: &[u8]) -> Self {
        Self::open_offering(connect_from(host, daemon).unwrap(), host, asn, more)
    }

    /// Dials as an internal neighbour at 127.0.0.2 that offers only the Flowspec families, each in
    /// an optional parameter of its own. Its messages are sent without delay.
    pub fn dial_minimal(daemon: SocketAddr, hold_time: u16) -> Self {
        let stream = connect_from(2, daemon).unwrap();
        stream.set_nodelay(true).unwrap();
        let families = Family::ALL.map(Family::afi_safi);
        let parameters = families.map(|(afi, safi)| format!("02060104{afi:04x}00{safi:02x}"));
        let open = format!(
            "04{ASN:04x}{hold_time:04x}c000020220{}",
            parameters.concat()
        );
        Self::establish(stream, ASN, &unhex(&open))
    }

    /// Opens a session as `192.0.2.HOST`, with every Flowspec family and no hold time.
    pub fn open(stream: TcpStream, host: u8, asn: u32) -> Self {
        Self::open_offering(stream, host, asn, &[])
    }

    fn open_offering(stream: TcpStream, host: u8, asn: u32, more: &[u8]) -> Self {
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut capabilities = [&[65, 4][..], &asn.to_be_bytes(), more].concat();
        for (afi, safi) in Family::ALL.map(Family::afi_safi) {
            capabilities.extend([1, 4, 0, afi as u8, 0, safi]);
        }
        let ([_, _, high, low], length) = (asn.to_be_bytes(), capabilities.len() as u8);
        let head = [4, high, low, 0, 0, 192, 0, 2, host, length + 2, 2, length];
        Self::establish(stream, asn, &[&head[..], &capabilities].concat())
    }

    fn establish(stream: TcpStream, asn: u32, open: &[u8]) -> Self {
        let internal = asn == ASN;
        let as_path = if internal { vec![] } else { vec![asn] };
        let mut neighbor = Self {
            stream,
            as_path,
            daemon_open: vec![],
            internal,
        };
        neighbor.send(OPEN, open);
        neighbor.daemon_open = neighbor.receive(OPEN);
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

    /// Announces a rule for each of these hosts of 10.0.0.0/8, with 8-octet communities in hex.
    pub fn announce_hosts(&mut self, hosts: impl IntoIterator<Item = u32>, actions: &str) {
        let hosts = hosts.into_iter().map(u32::to_be_bytes);
        let nlris = Vec::from_iter(hosts.map(|[_, a, b, c]| [6, 1, 32, 10, a, b, c]));
        for some in nlris.chunks(500) {
            self.announce_bytes(Family::Flow4, some.as_flattened(), &unhex(actions));
        }
    }

    /// Announces `nlris` in one UPDATE, as an internal neighbour. All is in hex, and `attributes`
    /// follow the mandatory ones.
    pub fn announce_hex(&mut self, family: Family, nlris: &str, next_hop: &str, attributes: &str) {
        const ORIGIN_PATH_AND_PREFERENCE: &str = "4001010040020040050400000064";
        let (family, length) = (hex::encode(identifiers(family)), next_hop.len() / 2);
        let reach = attribute(
            0x80,
            14,
            &format!("{family}{length:02x}{next_hop}00{nlris}"),
        );
        self.update(&unhex(&(reach + ORIGIN_PATH_AND_PREFERENCE + attributes)));
    }

    /// Announces `nlris`, in hex, as drop rules in one UPDATE.
    pub fn announce_drop(&mut self, family: Family, nlris: &str) {
        self.announce_hex(family, nlris, "", &actions(DROP));
    }

    fn reach(&mut self, family: Family, nlris: &[u8], actions: &[u8], ipv6_actions: &[u8]) {
        let mut as_path = Vec::new();
        if !self.as_path.is_empty() {
            as_path.extend([2, self.as_path.len() as u8]);
            as_path.extend(self.as_path.iter().flat_map(|asn| asn.to_be_bytes()));
        }
        let reach = [&identifiers(family)[..], &[0, 0], nlris].concat();
        let mut attributes = vec![
            encode_attribute(0x80, 14, &reach),
            encode_attribute(0x40, 1, &[0]),
            encode_attribute(0x40, 2, &as_path),
        ];
        attributes.extend(
            self.internal
                .then(|| encode_attribute(0x40, 5, &[0, 0, 0, 100])),
        );
        attributes.extend((!actions.is_empty()).then(|| encode_attribute(0xc0, 16, actions)));
        attributes
            .extend((!ipv6_actions.is_empty()).then(|| encode_attribute(0xc0, 25, ipv6_actions)));
        self.update(&attributes.concat());
    }

    /// Withdraws a rule, given as text.
    pub fn withdraw(&mut self, rule: &str) {
        let nlri = parse_rule(rule).unwrap().nlri;
        self.withdraw_hex(nlri.family(), &hex::encode(nlri.as_bytes()));
    }

    /// Withdraws `nlris`, in hex, in one UPDATE.
    pub fn withdraw_hex(&mut self, family: Family, nlris: &str) {
        let unreach = [&identifiers(family)[..], &unhex(nlris)].concat();
        self.update(&encode_attribute(0x80, 15, &unreach));
    }

    /// Sends a NOTIFICATION of an administrative shutdown, and leaves the connection open.
    pub fn cease(&mut self) {
        self.send(NOTIFICATION, &[6, 2]);
    }

    /// Ends the connection with a TCP reset.
    pub fn reset(self) {
        let socket = SockRef::from(&self.stream);
        socket.set_linger(Some(Duration::ZERO)).unwrap();
    }

    /// Waits for a NOTIFICATION, and returns its code and subcode.
    pub fn notification(&mut self) -> (u8, u8) {
        let body = self.receive(NOTIFICATION);
        (body[0], body[1])
    }

    /// Waits for a NOTIFICATION, and returns its body.
    pub fn notification_body(&mut self) -> Vec<u8> {
        self.receive(NOTIFICATION)
    }

    /// Sends End-of-RIB for `family`.
    pub fn end_of_rib(&mut self, family: Family) {
        self.withdraw_hex(family, "");
    }

    /// Announces an IPv4 unicast /24, as an internal neighbour.
    pub fn announce_route(&mut self, network: [u8; 3]) {
        let attributes = unhex("40010100400200400304c000020240050400000064");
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

    pub(super) fn update(&mut self, attributes: &[u8]) {
        let length = (attributes.len() as u16).to_be_bytes();
        self.send(UPDATE, &[&[0, 0], &length, attributes].concat());
    }

    pub(super) fn send(&mut self, kind: u8, body: &[u8]) {
        self.stream.write_all(&message(kind, body)).unwrap();
    }

    /// Skips to the next message of this type, and returns its body.
    pub(super) fn receive(&mut self, kind: u8) -> Vec<u8> {
        let mut body = Vec::new();
        loop {
            match read_message(&mut self.stream, &mut body).unwrap() {
                found if found == kind => return body,
                found => assert_ne!(found, NOTIFICATION, "{body:?}"),
            }
        }
    }
}

fn unhex(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

fn identifiers(family: Family) -> [u8; 3] {
    let (afi, safi) = family.afi_safi();
    [0, afi as u8, safi]
}

fn encode_attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    const EXTENDED_LENGTH: u8 = 0x10;
    let length = (value.len() as u16).to_be_bytes();
    [&[flags | EXTENDED_LENGTH, code], &length, value].concat()
}
