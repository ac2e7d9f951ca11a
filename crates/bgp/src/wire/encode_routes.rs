//! Encodes UPDATEs of unicast routes: IPv4 in the message's own fields (RFC 4271 4.3), which every
//! router reads, and IPv6 in the multiprotocol attributes (RFC 4760, RFC 2545).

use std::net::IpAddr;

use floodwall_flowspec::{IpVersion, Prefix};

use super::encode_attributes;
use super::header::{HEADER_LENGTH, MAX_LENGTH, MessageType};
use crate::attribute_codes::{code, flag};
use crate::{AddressFamily, PathAttributes, UpdateEncoding};

/// The most that a message takes besides its routes and `path`: the header, two length fields, and
/// MP_REACH_NLRI up to its routes.
const OVERHEAD: usize = HEADER_LENGTH + 4 + encode_attributes::HEADER_LENGTH + 21;
const LONGEST_ROUTE: usize = 17;

impl UpdateEncoding {
    /// Appends UPDATEs that announce `prefixes`, which are of the IP version of `next_hop`. The AS
    /// path is sent as given, and `path` must leave room in a message for a route.
    pub fn announce_routes(
        self,
        path: &PathAttributes,
        next_hop: IpAddr,
        prefixes: &[Prefix],
        out: &mut Vec<u8>,
    ) {
        let mut attributes = Vec::new();
        let plain_next_hop = match next_hop {
            IpAddr::V4(address) => Some(address),
            IpAddr::V6(_) => None,
        };
        encode_attributes::encode(path, plain_next_hop, self, &mut attributes);
        for routes in pack(prefixes, OVERHEAD + attributes.len()) {
            match next_hop {
                IpAddr::V4(_) => write_update(&[], &attributes, &routes, out),
                IpAddr::V6(address) => {
                    let value = [&[16][..], &address.octets(), &[0], &routes].concat();
                    // The attribute with the routes goes first (RFC 7606 5.1).
                    let all = [&ipv6_attribute(code::MP_REACH, &value)[..], &attributes].concat();
                    write_update(&[], &all, &[], out);
                }
            }
        }
    }
}

/// Appends UPDATEs that withdraw `prefixes`, of either IP version.
pub fn write_route_withdrawals(prefixes: &[Prefix], out: &mut Vec<u8>) {
    for run in prefixes.chunk_by(|one, next| one.version() == next.version()) {
        for routes in pack(run, OVERHEAD) {
            match run[0].version() {
                IpVersion::V4 => write_update(&routes, &[], &[], out),
                IpVersion::V6 => {
                    write_update(&[], &ipv6_attribute(code::MP_UNREACH, &routes), &[], out)
                }
            }
        }
    }
}

/// Encodes `prefixes` as lists that each fit in a message of which `taken` octets are used.
fn pack(prefixes: &[Prefix], taken: usize) -> impl Iterator<Item = Vec<u8>> {
    debug_assert!(taken + LONGEST_ROUTE <= MAX_LENGTH);
    let mut prefixes = prefixes.iter();
    std::iter::from_fn(move || {
        let mut routes = Vec::new();
        for prefix in prefixes.by_ref() {
            routes.push(prefix.length());
            routes.extend(&prefix.bits().to_be_bytes()[..prefix.length().div_ceil(8).into()]);
            if taken + routes.len() + LONGEST_ROUTE > MAX_LENGTH {
                break;
            }
        }
        (!routes.is_empty()).then_some(routes)
    })
}

fn ipv6_attribute(code: u8, value: &[u8]) -> Vec<u8> {
    let mut attribute = Vec::new();
    let start = encode_attributes::begin(flag::OPTIONAL, code, &mut attribute);
    attribute.extend(AddressFamily::Ipv6.octets().iter().chain(value));
    encode_attributes::finish(start, &mut attribute);
    attribute
}

fn write_update(withdrawn: &[u8], attributes: &[u8], announced: &[u8], out: &mut Vec<u8>) {
    let [first, second] = [withdrawn, attributes].map(|part| (part.len() as u16).to_be_bytes());
    MessageType::Update.write(&[&first, withdrawn, &second, attributes, announced], out);
}
