//! Proptest strategies for NLRIs, built octet by octet to cover every unusual encoding.

use floodwall_flowspec::{Anchor, DeclaredComponent, Family, IpVersion, Nlri};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::{Config, RngSeed};

/// Returns a proptest configuration that generates the same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(8955),
        failure_persistence: None,
        ..Config::default()
    }
}

/// An NLRI that has not been parsed, split into its components.
#[derive(Clone, Debug)]
pub struct RawNlri {
    /// The address family.
    pub family: Family,
    /// The route distinguisher, or empty outside the VPN families.
    pub distinguisher: Vec<u8>,
    /// Each component's type, and the octets after it.
    pub components: Vec<(u8, Vec<u8>)>,
}

impl RawNlri {
    /// Parses the NLRI, which must be valid.
    pub fn nlri(&self) -> Nlri {
        Nlri::parse(self.family, &self.bytes()).unwrap()
    }

    /// Returns the wire form, including the length field.
    pub fn bytes(&self) -> Vec<u8> {
        let mut body = self.distinguisher.clone();
        for (code, octets) in &self.components {
            body.push(*code);
            body.extend(octets);
        }
        let length = match body.len() {
            length @ ..240 => vec![length as u8],
            length => vec![0xf0 | (length >> 8) as u8, length as u8],
        };
        [length, body].concat()
    }
}

/// Generates an address family.
pub fn any_family() -> impl Strategy<Value = Family> {
    select(&Family::ALL[..])
}

/// Generates an NLRI of any family.
pub fn any_raw_nlri() -> impl Strategy<Value = RawNlri> {
    any_family().prop_flat_map(raw_nlri)
}

/// Generates an NLRI of `family`, with one to four components.
pub fn raw_nlri(family: Family) -> impl Strategy<Value = RawNlri> {
    let version = family.version();
    let codes: Vec<u8> = (1..=if version == IpVersion::V4 { 12 } else { 13 }).collect();
    let components = subsequence(codes, 1..5).prop_flat_map(move |codes| {
        let octets = |code| {
            if code <= 2 {
                prefix(version).boxed()
            } else {
                list().boxed()
            }
        };
        codes
            .into_iter()
            .map(|code| (Just(code), octets(code)))
            .collect::<Vec<_>>()
    });
    (components, 0..4u8, any::<[u8; 6]>()).prop_map(move |(components, kind, value)| RawNlri {
        family,
        distinguisher: if family.is_vpn() {
            [&[0, kind][..], &value].concat()
        } else {
            vec![]
        },
        components,
    })
}

/// Generates a prefix, mostly of zero octets so that prefixes often nest. Padding is not cleared.
fn prefix(version: IpVersion) -> impl Strategy<Value = Vec<u8>> {
    let offset = prop_oneof![Just(0), Just(3), 0..128u8];
    let octets = prop::array::uniform16(prop_oneof![6 => Just(0), 1 => any::<u8>()]);
    (0..=version.width(), offset, octets).prop_map(move |(length, offset, octets)| {
        let offset = if version == IpVersion::V6 && offset < length {
            offset
        } else {
            0
        };
        let head = if version == IpVersion::V6 {
            vec![length, offset]
        } else {
            vec![length]
        };
        [&head, &octets[..usize::from(length - offset).div_ceil(8)]].concat()
    })
}

/// Generates the octets of a list of terms, often with values at the edge of a field's range.
pub fn list() -> impl Strategy<Value = Vec<u8>> {
    let edges = &[
        0,
        1,
        6,
        17,
        58,
        63,
        64,
        255,
        256,
        4095,
        4096,
        65535,
        65536,
        65575,
        65576,
        0xf_ffff,
        1 << 32,
        u64::MAX,
    ][..];
    let value = prop_oneof![0..20u64, select(edges), any::<u64>()];
    prop::collection::vec((0..0x80u8, value), 1..5).prop_map(|terms| {
        let mut octets = Vec::new();
        for (index, (operator, value)) in terms.iter().enumerate() {
            octets.push(if index + 1 == terms.len() {
                operator | 0x80
            } else {
                *operator
            });
            octets.extend(&value.to_be_bytes()[8 - (1 << (operator >> 4 & 3))..]);
        }
        octets
    })
}

/// Returns declared components of each size, out of type order.
pub fn declared_components() -> Vec<DeclaredComponent> {
    let declared = |(code, name, size): (u8, &str, u8)| DeclaredComponent {
        code,
        name: name.into(),
        anchor: Anchor::Payload,
        offset: 2,
        size,
    };
    let fields = [(201, "cookie", 4), (200, "dns-flags", 2), (14, "ttl", 1)];
    fields.map(declared).into()
}
