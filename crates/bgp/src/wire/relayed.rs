//! Decides whether an attribute that we do not interpret is safe to pass on with a rule.
//!
//! A neighbour that knows the type may reset its session if it is malformed (RFC 7606 9). So an
//! attribute of an assigned type is passed on only if it applies to rules and is well formed.

use super::decode_attributes::{AttributeList, RawAttribute, WRONG_FLAGS, WRONG_LENGTH};
use super::{Dialect, flag, split_counted};
use crate::Outcome::{self, DiscardAttribute, TreatAsWithdraw};

const ATTR_SET: u8 = 128;

enum Handling {
    /// Passed on if the value passes this test; otherwise handled as its RFC says.
    Checked(fn(&[u8]) -> bool, Outcome),
    /// Never passed on. If flagged as transitive, it is handled as its RFC says.
    NonTransitive(Outcome),
    /// Deprecated, or about labels, multicast or next hops, which rules do not have.
    Useless,
}

fn assigned(code: u8) -> Option<(&'static str, Handling)> {
    use Handling::{Checked, NonTransitive, Useless};
    Some(match code {
        22 => ("PMSI_TUNNEL", Useless),
        23 => (
            "TUNNEL_ENCAPSULATION",
            Checked(is_tunnel_list, TreatAsWithdraw),
        ),
        24 => ("TRAFFIC_ENGINEERING", NonTransitive(TreatAsWithdraw)),
        26 => ("AIGP", NonTransitive(DiscardAttribute)),
        27 => ("PE_DISTINGUISHER_LABELS", Useless),
        29 => ("BGP_LS", NonTransitive(DiscardAttribute)),
        33 => ("BGPSEC_PATH", NonTransitive(TreatAsWithdraw)),
        35 => (
            "ONLY_TO_CUSTOMER",
            Checked(|value| value.len() == 4, TreatAsWithdraw),
        ),
        36 => ("D_PATH", Useless),
        37 => ("SFP", Useless),
        38 => ("BFD_DISCRIMINATOR", Useless),
        39 => ("NEXT_HOP_CHARACTERISTICS", Useless),
        40 => ("PREFIX_SID", Checked(is_prefix_sid, DiscardAttribute)),
        41 => ("BIER", Useless),
        ATTR_SET => ("ATTR_SET", Checked(is_attribute_set, TreatAsWithdraw)),
        0 => ("reserved attribute 0", Useless),
        11..=13 | 19..=21 | 28 | 30 | 31 | 129 | 241..=243 => ("a deprecated attribute", Useless),
        _ => return None,
    })
}

/// The name of an assigned type.
pub(super) fn name(code: u8) -> Option<&'static str> {
    assigned(code).map(|(name, _)| name)
}

/// Returns whether to pass an optional attribute on, or else what is wrong with it.
pub(super) fn check(attribute: RawAttribute) -> Result<bool, (Outcome, &'static str)> {
    let transitive = attribute.flags & flag::TRANSITIVE != 0;
    let Some((_, handling)) = assigned(attribute.code) else {
        return Ok(transitive);
    };
    match (handling, transitive) {
        (Handling::Checked(_, outcome), false) | (Handling::NonTransitive(outcome), true) => {
            Err((outcome, WRONG_FLAGS))
        }
        (Handling::NonTransitive(_) | Handling::Useless, false) => Ok(false),
        (Handling::Useless, true) => Err((DiscardAttribute, "has no use on a rule")),
        (Handling::Checked(_, outcome), true) if attribute.value.is_empty() => {
            Err((outcome, WRONG_LENGTH))
        }
        (Handling::Checked(is_sound, _), true) if is_sound(attribute.value) => Ok(true),
        (Handling::Checked(_, outcome), true) => Err((outcome, "is malformed")),
    }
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
fn is_tunnel_list(value: &[u8]) -> bool {
    fn skip_part(bytes: &[u8]) -> Option<&[u8]> {
        let (_, rest) = match bytes.split_first()? {
            (..128, rest) => split_counted::<1>(rest)?,
            (_, rest) => split_counted::<2>(rest)?,
        };
        Some(rest)
    }
    is_list(value, |bytes| {
        let (parts, rest) = split_counted::<2>(bytes.get(2..)?)?;
        is_list(parts, skip_part).then_some(rest)
    })
}

/// Checks the form of a Prefix-SID attribute (RFC 8669 3, RFC 9252 2).
fn is_prefix_sid(value: &[u8]) -> bool {
    fn skip_part(bytes: &[u8]) -> Option<&[u8]> {
        Some(split_counted::<2>(bytes.get(1..)?)?.1)
    }
    is_list(value, |bytes| {
        let (&kind, rest) = bytes.split_first()?;
        let (value, rest) = split_counted::<2>(rest)?;
        let is_sound = match (kind, value) {
            (1, label_index) => label_index.len() == 7,
            (3, [_, _, ranges @ ..]) => !ranges.is_empty() && ranges.len() % 6 == 0,
            (5 | 6, [_, service @ ..]) => is_list(service, skip_part),
            (0 | 3 | 5 | 6, _) => false,
            _ => true,
        };
        is_sound.then_some(rest)
    })
}

/// Checks the form of an ATTR_SET: an AS, then valid attributes with no NLRI (RFC 6368 5).
fn is_attribute_set(value: &[u8]) -> bool {
    let Some(inner) = value.get(4..) else {
        return false;
    };
    let is_sound = |one: RawAttribute| one.code != ATTR_SET && check(one).is_ok();
    AttributeList::decode(inner, false, &Dialect::widest()).is_ok_and(|list| {
        list.faults.is_empty()
            && list.reach.or(list.unreach).is_none()
            && RawAttribute::each(inner).all(is_sound)
    })
}
