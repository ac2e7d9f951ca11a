//! Reads the unicast routes in UPDATEs, apart from the codec under test.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

/// The IPv4 and IPv6 unicast routes that a neighbour has been sent.
#[derive(Default)]
pub struct RouteTable {
    /// Each prefix with its attributes, as in `via 192.0.2.1 path 65000 65535:666`.
    pub routes: BTreeMap<String, String>,
    /// How many times a prefix was announced.
    pub announcements: usize,
    /// How many routes there were at each End-of-RIB of IPv4.
    pub ends_of_rib: Vec<usize>,
}

impl RouteTable {
    /// Applies whole messages, none of which may be longer than 4,096 octets.
    pub fn apply_messages(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (message, rest) = bytes.split_at(number(&bytes[16..18]) as usize);
            assert!(message.len() <= 4096);
            if message[18] == 2 {
                self.apply(&message[19..]);
            }
            bytes = rest;
        }
    }

    /// Applies the body of an UPDATE whose AS numbers have four octets.
    pub fn apply(&mut self, body: &[u8]) {
        if body == [0; 4] {
            return self.ends_of_rib.push(self.routes.len());
        }
        let (withdrawn, rest) = split_prefixed(body, 2);
        let (mut attributes, announced) = split_prefixed(rest, 2);
        let (mut withdrawn, mut announced) = (prefixes::<4>(withdrawn), prefixes::<4>(announced));
        let (mut next_hop, mut words) = (None, Vec::new());
        while let [flags, code, rest @ ..] = attributes {
            let value;
            (value, attributes) = split_prefixed(rest, 1 + usize::from(flags & 0x10 != 0));
            let numbers = |size| value.chunks(size).map(|it| number(it).to_string());
            match (code, value) {
                (2, [_, _, asns @ ..]) => {
                    words.push("path".into());
                    words.extend(asns.chunks(4).map(|asn| number(asn).to_string()));
                }
                (3, _) => next_hop = Some(IpAddr::from(Ipv4Addr::from(number(value)))),
                (5, _) => words.push(format!("pref {}", number(value))),
                (8, _) => words.extend(Vec::from_iter(numbers(2)).chunks(2).map(|it| it.join(":"))),
                (9, _) => words.push(format!("originator {}", Ipv4Addr::from(number(value)))),
                (14, [0, 2, 1, 16, rest @ ..]) => {
                    next_hop = Some(IpAddr::from(*rest.first_chunk::<16>().unwrap()));
                    announced = prefixes::<16>(&rest[17..]);
                }
                (15, [0, 2, 1, rest @ ..]) => withdrawn = prefixes::<16>(rest),
                (32, _) => {
                    words.extend(Vec::from_iter(numbers(4)).chunks(3).map(|it| it.join(":")))
                }
                _ => {}
            }
        }
        for prefix in withdrawn {
            assert!(
                self.routes.remove(&prefix).is_some(),
                "{prefix} was never sent"
            );
        }
        self.announcements += announced.len();
        for prefix in announced {
            let route = format!("via {} {}", next_hop.unwrap(), words.join(" "));
            self.routes.insert(prefix, route);
        }
    }

    /// Returns each route as its prefix and its attributes, in the order of that text.
    pub fn lines(&self) -> Vec<String> {
        let lines = self.routes.iter();
        lines
            .map(|(prefix, route)| format!("{prefix} {route}"))
            .collect()
    }
}

fn number(octets: &[u8]) -> u32 {
    (octets.iter()).fold(0, |sum, &octet| sum << 8 | u32::from(octet))
}

fn split_prefixed(bytes: &[u8], size: usize) -> (&[u8], &[u8]) {
    bytes[size..].split_at(number(&bytes[..size]) as usize)
}

fn prefixes<const SIZE: usize>(mut bytes: &[u8]) -> Vec<String>
where
    IpAddr: From<[u8; SIZE]>,
{
    let mut all = Vec::new();
    while let [length, rest @ ..] = bytes {
        let (given, mut octets) = (usize::from(length.div_ceil(8)), [0; SIZE]);
        octets[..given].copy_from_slice(&rest[..given]);
        all.push(format!("{}/{length}", IpAddr::from(octets)));
        bytes = &rest[given..];
    }
    all
}
