//! The attribute types that we do not interpret, and which of them are safe to pass on with a rule.
//!
//! A neighbour that knows the type may reset its session if it is malformed (RFC 7606 9). So an
//! attribute of an assigned type is passed on only if it applies to rules and is well formed.

use super::split_prefixed;
use crate::ErrorHandling::{self, DiscardAttribute, TreatAsWithdraw};

pub(super) const ATTR_SET: u8 = 128;

/// Whether an attribute type is passed on.
pub(super) enum RelayPolicy {
    /// Passed on if the value passes this test; otherwise handled as its RFC says.
    Checked(fn(&[u8]) -> bool, ErrorHandling),
    /// Never passed on. If flagged as transitive, it is handled as its RFC says.
    NonTransitive(ErrorHandling),
    /// Deprecated, or about labels, multicast or next hops, which rules do not have.
    Irrelevant,
}

/// Returns the name and the relay policy of a type that IANA has assigned.
pub(super) fn assigned(code: u8) -> Option<(&'static str, RelayPolicy)> {
    use RelayPolicy::{Checked, Irrelevant, NonTransitive};
    let is_asn = |value: &[u8]| value.len() == 4;
    let starts_with_asn = |value: &[u8]| value.len() >= 4;
    Some(match code {
        22 => ("PMSI_TUNNEL", Irrelevant),
        23 => ("TUNNEL_ENCAPSULATION", Checked(is_tunnels, TreatAsWithdraw)),
        24 => ("TRAFFIC_ENGINEERING", NonTransitive(TreatAsWithdraw)),
        26 => ("AIGP", NonTransitive(DiscardAttribute)),
        27 => ("PE_DISTINGUISHER_LABELS", Irrelevant),
        29 => ("BGP_LS", NonTransitive(DiscardAttribute)),
        33 => ("BGPSEC_PATH", NonTransitive(TreatAsWithdraw)),
        35 => ("ONLY_TO_CUSTOMER", Checked(is_asn, TreatAsWithdraw)),
        36 => ("D_PATH", Irrelevant),
        37 => ("SFP", Irrelevant),
        38 => ("BFD_DISCRIMINATOR", Irrelevant),
        39 => ("NEXT_HOP_CHARACTERISTICS", Irrelevant),
        40 => ("PREFIX_SID", Checked(is_prefix_sid, DiscardAttribute)),
        41 => ("BIER", Irrelevant),
        ATTR_SET => ("ATTR_SET", Checked(starts_with_asn, TreatAsWithdraw)),
        0 => ("reserved attribute 0", Irrelevant),
        11..=13 | 19..=21 | 28 | 30 | 31 | 129 | 241..=243 => {
            ("a deprecated attribute", Irrelevant)
        }
        _ => return None,
    })
}

/// Returns whether `bytes` is a sequence of fields. `skip` checks one and returns the rest.
fn is_list(mut bytes: &[u8], skip: impl Fn(&[u8]) -> Option<&[u8]>) -> bool {
    while !bytes.is_empty() {
        let Some(rest) = skip(bytes) else {
            return false;
        };
        bytes = rest;
    }
    true
}

/// Checks the form of a Tunnel Encapsulation attribute (RFC 9012 2).
fn is_tunnels(value: &[u8]) -> bool {
    fn skip_part(bytes: &[u8]) -> Option<&[u8]> {
        let (_, rest) = match bytes.split_first()? {
            (..128, rest) => split_prefixed::<1>(rest)?,
            (_, rest) => split_prefixed::<2>(rest)?,
        };
        Some(rest)
    }
    is_list(value, |bytes| {
        let (parts, rest) = split_prefixed::<2>(bytes.get(2..)?)?;
        is_list(parts, skip_part).then_some(rest)
    })
}

/// Checks the form of a Prefix-SID attribute (RFC 8669 3, RFC 9252 2).
fn is_prefix_sid(value: &[u8]) -> bool {
    fn skip_part(bytes: &[u8]) -> Option<&[u8]> {
        Some(split_prefixed::<2>(bytes.get(1..)?)?.1)
    }
    is_list(value, |bytes| {
        let (&kind, rest) = bytes.split_first()?;
        let (value, rest) = split_prefixed::<2>(rest)?;
        let is_valid = match (kind, value) {
            (1, label_index) => label_index.len() == 7,
            (3, [_, _, ranges @ ..]) => !ranges.is_empty() && ranges.len() % 6 == 0,
            (5 | 6, [_, service @ ..]) => is_list(service, skip_part),
            (0 | 3 | 5 | 6, _) => false,
            _ => true,
        };
        is_valid.then_some(rest)
    })
}
