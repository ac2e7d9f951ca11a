//! The set of all packets that can exist, as [`Frame`](floodwall_flowspec::Frame) parses them.

use floodwall_flowspec::{Anchor, DeclaredComponent, Fragment, IpVersion, Transport};

use super::region::*;
use super::values::{ABSENT, ValueSet};

/// The IPv6 parser skips these headers, so they are never a packet's protocol.
const EXTENSION_HEADERS: [u64; 5] = [0, 43, 44, 51, 60];

/// Divides all packets into disjoint regions (a set of values for each field). Common kinds of
/// packet come first, because a finding takes its example from the first region that fits.
pub fn universe(version: IpVersion, declared: &[DeclaredComponent]) -> Vec<Region> {
    let is_v6 = version == IpVersion::V6;
    let icmp = Transport::icmp_protocol(version);
    let ports = [(SOURCE_PORT, 0xffff), (DESTINATION_PORT, 0xffff)];
    let tcp = [ports[0], ports[1], (TCP_FLAGS, 0xfff)];
    let icmp_fields = [(ICMP_TYPE, 0xff), (ICMP_CODE, 0xff)];
    // Each protocol, the least length of its header in octets, and its fields.
    let headers = [
        (Transport::UDP, 8, &ports[..]),
        (Transport::TCP, 20, &tcp),
        (icmp, if is_v6 { 4 } else { 8 }, &icmp_fields),
    ];
    let (mut ordinary, mut truncated) = (Vec::new(), Vec::new());
    let fragment_states: [&[_]; 3] = [
        &[Fragment::Whole],
        &[Fragment::First],
        &[Fragment::Middle, Fragment::Last],
    ];
    for states in fragment_states {
        let bare = headerless(version, states, declared);
        let mut others = bare.clone();
        for (protocol, header_length, fields) in headers.iter().filter(|_| !states[0].is_later()) {
            let mut region = bare.clone();
            let (shortest, longest) = bare.fields[LENGTH].bounds();
            region.fields[PROTOCOL] = ValueSet::one((*protocol).into());
            // An IPv4 header has at least 20 octets.
            region.fields[LENGTH] = ValueSet::between(shortest.max(20) + header_length, longest);
            for &(field, max) in *fields {
                region.fields[field] = ValueSet::between(0, max);
            }
            for (values, field) in region.fields[DECLARED..].iter_mut().zip(declared) {
                *values = any_or_absent(field);
            }
            let mut cut_short = bare.clone();
            cut_short.fields[PROTOCOL] = region.fields[PROTOCOL].clone();
            others.fields[PROTOCOL] = others.fields[PROTOCOL].without(&region.fields[PROTOCOL]);
            ordinary.push(region);
            truncated.push(cut_short);
        }
        ordinary.push(others);
    }
    ordinary.extend(truncated);
    ordinary
}

/// Returns the region of packets with these fragment states and no readable transport header.
fn headerless(version: IpVersion, states: &[Fragment], declared: &[DeclaredComponent]) -> Region {
    let is_v6 = version == IpVersion::V6;
    let mut fields = vec![ValueSet::one(ABSENT); DECLARED];
    fields[DSCP] = ValueSet::between(0, 0x3f);
    fields[FRAGMENT] = ValueSet::matching(0xf, |bits| {
        let has_bits = |state: &Fragment, dont| u64::from(state.bits(dont)) == bits;
        (states.iter()).any(|state| has_bits(state, false) || has_bits(state, !is_v6))
    });
    if is_v6 {
        let shortest = if states[0] == Fragment::Whole { 40 } else { 48 };
        let known = ValueSet::matching(0xff, |number| !EXTENSION_HEADERS.contains(&number));
        fields[PROTOCOL] = known.or(&ValueSet::one(ABSENT));
        fields[LENGTH] = ValueSet::between(shortest, 0xffff + 40);
        fields[FLOW_LABEL] = ValueSet::between(0, 0xf_ffff);
    } else {
        fields[PROTOCOL] = ValueSet::between(0, 0xff);
        fields[LENGTH] = ValueSet::between(0, 0xffff);
        fields[FLOW_LABEL] = ValueSet::one(0);
    }
    fields.extend(declared.iter().map(|field| match field.anchor {
        Anchor::Ip => any_or_absent(field),
        Anchor::Transport if !states[0].is_later() => any_or_absent(field),
        _ => ValueSet::one(ABSENT),
    }));
    Region {
        addresses: Default::default(),
        fields,
    }
}

fn any_or_absent(field: &DeclaredComponent) -> ValueSet {
    ValueSet::between(0, field.max_value().into()).or(&ValueSet::one(ABSENT))
}
