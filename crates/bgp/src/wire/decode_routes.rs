//! Decodes lists of unicast routes (RFC 4271 4.3, RFC 4364 4.3.4, RFC 8277).

use floodwall_flowspec::{IpVersion, Prefix, RouteDistinguisher};

use crate::{AddressFamily, Destination};

const LABEL_OCTETS: usize = 3;
const DISTINGUISHER_OCTETS: usize = 8;

/// Decodes the NLRI of a unicast `family` into `routes`. The error is text for the operator.
pub(super) fn decode(
    family: AddressFamily,
    mut bytes: &[u8],
    routes: &mut Vec<Destination>,
) -> Result<(), String> {
    let version = match family {
        AddressFamily::Ipv4 | AddressFamily::Vpnv4 => IpVersion::V4,
        _ => IpVersion::V6,
    };
    let is_vpn = matches!(family, AddressFamily::Vpnv4 | AddressFamily::Vpnv6);
    routes.reserve_exact(count(bytes));
    while let Some((&length, rest)) = bytes.split_first() {
        let (route, rest) = rest
            .split_at_checked(length.div_ceil(8).into())
            .ok_or_else(|| format!("a route of {family} is cut short"))?;
        let destination = if is_vpn {
            vpn_destination(version, route, length)
        } else {
            destination(None, version, route, length)
        };
        let impossible = || format!("a route of {family} cannot be {length} bits long");
        routes.push(destination.ok_or_else(impossible)?);
        bytes = rest;
    }
    Ok(())
}

fn count(bytes: &[u8]) -> usize {
    let (mut routes, mut offset) = (0, 0);
    while let Some(length) = bytes.get(offset) {
        routes += 1;
        offset += 1 + usize::from(length.div_ceil(8));
    }
    routes
}

/// Decodes one prefix. Bits past `length` are cleared, so a withdrawal need not repeat them.
fn destination(
    route_distinguisher: Option<RouteDistinguisher>,
    version: IpVersion,
    octets: &[u8],
    length: u8,
) -> Option<Destination> {
    let mut address = [0; 16];
    address.get_mut(..octets.len())?.copy_from_slice(octets);
    let prefix = Prefix::from_bits(version, u128::from_be_bytes(address), 0, length).ok()?;
    Some(Destination {
        route_distinguisher,
        prefix,
    })
}

/// Decodes a VPN route. RFC 8277 allows one label, whatever its bits, and any value in its place in
/// a withdrawal. RFC 3107 speakers may send a label stack, also to withdraw. So a route is read as
/// a stack if that gives a route distinguisher of a defined type, or else as having one label.
fn vpn_destination(version: IpVersion, route: &[u8], length: u8) -> Option<Destination> {
    let after = |labels: usize| {
        let skipped = labels * LABEL_OCTETS;
        let (distinguisher, octets) = route.get(skipped..)?.split_first_chunk()?;
        let skipped_bits = u8::try_from(8 * (skipped + DISTINGUISHER_OCTETS)).ok()?;
        let distinguisher = Some(RouteDistinguisher(*distinguisher));
        let length = length.checked_sub(skipped_bits)?;
        destination(distinguisher, version, octets, length)
    };
    let is_defined = |found: &Destination| {
        (found.route_distinguisher).is_some_and(|distinguisher| distinguisher.parts().is_some())
    };
    let bottom_of_stack = match route.as_chunks::<LABEL_OCTETS>().0 {
        // The usual label values in a withdrawal.
        [[0x80 | 0, 0, 0], ..] => None,
        labels => labels.iter().position(|[.., last]| last & 1 == 1),
    };
    let stacked = bottom_of_stack.and_then(|bottom| after(bottom + 1));
    stacked.filter(is_defined).or_else(|| after(1))
}
