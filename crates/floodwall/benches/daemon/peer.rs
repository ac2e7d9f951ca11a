//! A BGP neighbour that does as little as it can, so that only the daemon is timed.

use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use floodwall_bgp::{AsPath, PathAttributes, UpdateEncoding};
use floodwall_flowspec::{Family, Nlri};
use floodwall_syntax::parse_actions;
use floodwall_testkit::e2e::bgp::{KEEPALIVE, OPEN, UPDATE, message, read_message};
use floodwall_testkit::e2e::connect_from;

use crate::programs::PORT;

const MP_REACH: u8 = 14;
const READ_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Peer {
    stream: BufReader<TcpStream>,
    body: Vec<u8>,
}

impl Peer {
    /// Opens a session from `127.0.0.HOST` for IPv4 routes and rules. Only one KEEPALIVE is sent.
    pub fn dial(host: u8, asn: u32, hold_seconds: u8) -> Self {
        let attempt = |_| {
            Self::try_dial(host, asn, hold_seconds)
                .inspect_err(|_| std::thread::sleep(Duration::from_millis(100)))
                .ok()
        };
        (0..200)
            .find_map(attempt)
            .expect("the daemon takes a session")
    }

    pub fn send(&mut self, messages: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(messages)
    }

    /// Reads UPDATEs until they have announced `octets` of rules, and returns the NLRIs end to end.
    pub fn receive_rules(&mut self, octets: usize) -> io::Result<Vec<u8>> {
        let mut rules = Vec::with_capacity(octets);
        while rules.len() < octets {
            if self.receive()? == UPDATE {
                rules.extend(announced(&self.body));
            }
        }
        Ok(rules)
    }

    fn try_dial(host: u8, asn: u32, hold_seconds: u8) -> io::Result<Self> {
        let socket = connect_from(host, ([127, 0, 0, 1], PORT).into())?;
        socket.set_read_timeout(Some(READ_TIMEOUT))?;
        socket.set_nodelay(true)?;
        let mut peer = Self {
            stream: BufReader::with_capacity(1 << 16, socket),
            body: Vec::new(),
        };
        let [_, _, high, low] = asn.to_be_bytes();
        let capabilities = [
            [1, 4, 0, 1, 0, 1],
            [1, 4, 0, 1, 0, 133],
            [65, 4, 0, 0, high, low],
        ];
        let open = [
            &[4, high, low, 0, hold_seconds, 192, 0, 2, host, 20, 2, 18],
            capabilities.as_flattened(),
        ]
        .concat();
        peer.stream
            .get_mut()
            .write_all(&[message(OPEN, &open), message(KEEPALIVE, &[])].concat())?;
        while peer.receive()? != KEEPALIVE {}
        Ok(peer)
    }

    /// Reads a message into `body`, and returns its type.
    fn receive(&mut self) -> io::Result<u8> {
        read_message(&mut self.stream, &mut self.body)
    }
}

/// Returns the UPDATE for these /24s, each given as its first three octets.
pub fn routes(networks: &[u32], as_path: &[u32; 4]) -> Vec<u8> {
    let mut attributes = vec![
        0x40, 1, 1, 0, 0x40, 3, 4, 198, 51, 100, 9, 0x40, 2, 18, 2, 4,
    ];
    attributes.extend(as_path.iter().flat_map(|asn| asn.to_be_bytes()));
    let mut body = [&[0, 0, 0, attributes.len() as u8], &attributes[..]].concat();
    body.extend(
        networks
            .iter()
            .flat_map(|network| (24 << 24 | network).to_be_bytes()),
    );
    message(UPDATE, &body)
}

/// Returns the UPDATEs that announce drop rules.
pub fn dropping(rules: &[Nlri], as_path: &[u32]) -> Vec<u8> {
    let encoding = UpdateEncoding {
        internal: as_path.is_empty(),
        four_octet_as: true,
        ..UpdateEncoding::default()
    };
    let attributes = PathAttributes {
        as_path: AsPath::sequence(as_path.iter().copied()),
        rule: parse_actions("drop").expect("it is an action"),
        ..PathAttributes::default()
    };
    let mut messages = Vec::new();
    encoding
        .announcement_packer(Family::Flow4, &attributes)
        .pack(rules, &mut messages);
    messages
}

/// Returns the UPDATEs that withdraw rules.
pub fn withdrawing(rules: &[Nlri]) -> Vec<u8> {
    let mut messages = Vec::new();
    let packer = UpdateEncoding::default().withdrawal_packer(Family::Flow4);
    packer.pack(rules, &mut messages);
    messages
}

/// Returns the NLRIs of MP_REACH_NLRI, from an UPDATE with no withdrawn unicast routes.
fn announced(update: &[u8]) -> &[u8] {
    let mut rest = &update[4..];
    while let [flags, code, after @ ..] = rest {
        let (length, after) = after.split_at(if flags & 0x10 == 0 { 1 } else { 2 });
        let length = length
            .iter()
            .fold(0, |length, &octet| length << 8 | usize::from(octet));
        if *code == MP_REACH {
            return &after[5 + usize::from(after[3])..length];
        }
        rest = &after[length..];
    }
    &[]
}
