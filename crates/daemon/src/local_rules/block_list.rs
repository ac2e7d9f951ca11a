//! The checks that only block lists get, because nobody here reads them before they are applied.

use std::net::IpAddr;

use floodwall_flowspec::{Nlri, Prefix};

use crate::model::RequestError;

pub(super) const PRIVATE_SOURCE: &str = "the source is private, loopback or link-local, so the rule \
    may match this network's own traffic ([guard] protect exempts that)";

/// Refuses a list that looks like a failed download: it has `listed` rules, and would lose `lost`
/// of the `held` ones.
pub(super) fn check_loss(listed: usize, lost: usize, held: usize) -> Result<(), RequestError> {
    let cause = match listed {
        0 => "has no address".into(),
        _ if lost > held / 2 => format!("would lose {lost} of its {held} rules"),
        _ => return Ok(()),
    };
    Err(RequestError::Refused(format!(
        "nothing was applied: the list {cause}, as after a failed download (--force applies it)"
    )))
}

/// Whether a rule names addresses outside global unicast, as lists of bogons do with short prefixes.
pub(super) fn is_unroutable(nlri: &Nlri) -> bool {
    let mut prefixes = [nlri.source(), nlri.destination()].into_iter().flatten();
    prefixes.any(|prefix| match prefix.address() {
        // Multicast and reserved addresses are 224.0.0.0/3.
        IpAddr::V4(address) => address.octets()[0] >= 224,
        // Global unicast is 2000::/3.
        IpAddr::V6(address) => {
            !prefix.contains([0x2000, 0, 0, 0, 0, 0, 0, 0].into()) && address.octets()[0] >> 5 != 1
        }
    })
}

/// Whether a rule's source is in a range that networks use within themselves.
pub(super) fn has_private_source(nlri: &Nlri) -> bool {
    nlri.source()
        .as_ref()
        .map(Prefix::address)
        .is_some_and(|address| match address {
            // A DHCP client's source is 0.0.0.0.
            IpAddr::V4(it) => {
                it.is_private() || it.is_loopback() || it.is_link_local() || it.is_unspecified()
            }
            IpAddr::V6(it) => {
                it.is_unique_local() || it.is_loopback() || it.is_unicast_link_local()
            }
        })
}
