//! The capabilities in an OPEN (RFC 5492).

use floodwall_flowspec::ComponentSet;

use crate::{AddressFamily, FamilySet, NeighborConfig, Open, RestartCapability};

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_MESSAGES: u8 = 6;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;

/// The R bit, above the restart time (RFC 4724 3).
const RESTARTING: u16 = 0x8000;
/// The F bit, in a family's flags.
const FORWARDING_KEPT: u8 = 0x80;

/// Returns the name of a capability that we support.
pub(super) fn name(code: u8) -> Option<&'static str> {
    Some(match code {
        MULTIPROTOCOL => "multiprotocol",
        ROUTE_REFRESH => "route refresh",
        EXTENDED_MESSAGES => "extended messages",
        GRACEFUL_RESTART => "graceful restart",
        FOUR_OCTET_AS => "4-octet AS",
        _ => return None,
    })
}

/// Decodes `capabilities` into `open`. The error is the code of one with the wrong length.
///
/// A wrong length is an error only if ignoring it could make us send something unreadable.
pub(super) fn decode(
    capabilities: &[(u8, &[u8])],
    capability_bits: Option<u8>,
    open: &mut Open,
) -> Result<(), u8> {
    for &(code, value) in capabilities {
        match (code, value) {
            (MULTIPROTOCOL, &[high, low, _, safi]) => {
                if let Some(family) = AddressFamily::from_octets([high, low, safi]) {
                    open.families.insert(family);
                }
            }
            (FOUR_OCTET_AS, &[a, b, c, d]) => {
                open.four_octet_as = true;
                open.asn = u32::from_be_bytes([a, b, c, d]);
            }
            (MULTIPROTOCOL | FOUR_OCTET_AS, _) => return Err(code),
            (ROUTE_REFRESH, _) => open.route_refresh = value.is_empty(),
            (EXTENDED_MESSAGES, _) => open.extended_messages = value.is_empty(),
            (GRACEFUL_RESTART, _) => open.restart = decode_restart(value),
            _ if Some(code) != capability_bits => {}
            _ if !(1..=32).contains(&value.len()) => return Err(code),
            _ => {
                let types = ComponentSet::from_capability(value);
                open.components = Some(open.components.unwrap_or(types).intersection(types));
            }
        }
    }
    if capabilities.iter().all(|(code, _)| *code != MULTIPROTOCOL) {
        open.families.insert(AddressFamily::Ipv4);
    }
    Ok(())
}

fn decode_restart(value: &[u8]) -> Option<RestartCapability> {
    let (&head, families) = value.split_first_chunk()?;
    let (families, []) = families.as_chunks() else {
        return None;
    };
    let with_flags = |wanted: u8| {
        let family = |&[high, low, safi, flags]: &[u8; 4]| {
            AddressFamily::from_octets([high, low, safi]).filter(|_| flags & wanted == wanted)
        };
        families.iter().filter_map(family).collect()
    };
    let head = u16::from_be_bytes(head);
    Some(RestartCapability {
        time: head & NeighborConfig::MAX_RESTART_TIME,
        restarting: head & RESTARTING != 0,
        families: with_flags(0),
        forwarding_kept: with_flags(FORWARDING_KEPT),
    })
}

/// Encodes every capability that we offer.
pub(super) fn encode(config: &NeighborConfig, restart: Option<RestartCapability>) -> Vec<u8> {
    let mut out = encode_families(config.families);
    write(ROUTE_REFRESH, &[], &mut out);
    write(EXTENDED_MESSAGES, &[], &mut out);
    if let Some(restart) = restart {
        write(GRACEFUL_RESTART, &encode_restart(restart), &mut out);
    }
    write(FOUR_OCTET_AS, &config.local_asn.to_be_bytes(), &mut out);
    if let Some(code) = config.extensions.capability_bits {
        let types = ComponentSet::BASE.union(config.extensions.declared);
        write(code, types.to_capability(), &mut out);
    }
    out
}

pub(super) fn encode_families(families: FamilySet) -> Vec<u8> {
    let mut out = Vec::new();
    for [high, low, safi] in families.iter().map(AddressFamily::octets) {
        write(MULTIPROTOCOL, &[high, low, 0, safi], &mut out);
    }
    out
}

fn encode_restart(restart: RestartCapability) -> Vec<u8> {
    let flags = if restart.restarting { RESTARTING } else { 0 };
    let mut value = (flags | restart.time).to_be_bytes().to_vec();
    for family in restart.families.iter() {
        let kept = restart.forwarding_kept.contains(family);
        value.extend(family.octets());
        value.push(if kept { FORWARDING_KEPT } else { 0 });
    }
    value
}

fn write(code: u8, value: &[u8], out: &mut Vec<u8>) {
    out.extend([code, value.len() as u8]);
    out.extend(value);
}
