//! Inspects a rule's encoding for anything that limits which neighbours it can be sent to.

use std::fmt;

use crate::part::{List, Part, Pattern};
use crate::{Component, ComponentSet, Hazard, Hazards, IpVersion, Nlri, Term};

/// The largest length that fits in a one-octet length field (RFC 8955 4.1).
const LONG_RULE: usize = 239;
/// The most terms that FRR 8.4 takes in one component.
const FEW_TERMS: usize = 5;

/// The properties of a rule's encoding that decide which neighbours can be sent it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traits {
    /// Whether the rule has a declared component.
    pub has_declared: bool,
    /// Whether the rule has a component of an unknown type, at which parsing stopped.
    pub opaque: bool,
    /// The first MUST that the encoding violates. Such a rule is never sent.
    pub breach: Option<Breach>,
    /// Everything in the encoding that common peers mishandle, even where it is legal.
    pub hazards: Hazards,
}

/// A violated MUST of RFC 8955 4.2 or RFC 8956 3 that does not stop a rule from being parsed.
///
/// Displays as a phrase that follows "it has".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Breach {
    /// RFC 8955 4.2.1.1.
    AndOnFirstTerm,
    /// RFC 8955 4.2.1.1 and 4.2.1.2.
    ReservedOperatorBits,
    /// RFC 8955 4.2.2.9.
    WideTcpFlags,
    /// RFC 8955 4.2.2.11.
    WideDscp,
    /// RFC 8955 4.2.2.12, RFC 8956 3.6.
    WideFragment,
    /// RFC 8955 4.2.2.12, RFC 8956 3.6. In IPv6, DF is one of them.
    ReservedFragmentBits,
    /// RFC 8956 3.1. The last bits of an IPv4 prefix are free (RFC 4271 4.3).
    Padding,
}

impl Nlri {
    /// Returns the rule's component types, including the unknown type of an opaque rule.
    pub fn components(&self) -> ComponentSet {
        self.parts().map(|part| part.code()).collect()
    }

    /// Inspects the encoding, in one pass and without allocating.
    pub fn traits(&self) -> Traits {
        let version = self.family().version();
        let mut traits = Traits::default();
        for part in self.parts() {
            match &part {
                Part::Destination(pattern) | Part::Source(pattern) if version == IpVersion::V6 => {
                    traits.inspect_pattern(pattern);
                }
                Part::Destination(pattern) => {
                    (traits.hazards).add_if(pattern.has_padding_set(), Hazard::HostBits);
                }
                Part::List(list) => traits.inspect_list(list, version),
                _ => {}
            }
            match part {
                Part::Opaque(_) => traits.opaque = true,
                _ => traits.has_declared |= !part.is_base(),
            }
        }
        let length = self.body().len();
        traits.hazards.add_if(length >= LONG_RULE, Hazard::Long);
        (traits.hazards).add_if(length > LONG_RULE, Hazard::TwoOctetLength);
        traits
    }
}

impl Traits {
    fn inspect_pattern(&mut self, pattern: &Pattern<'_>) {
        if pattern.has_padding_set() {
            self.breach.get_or_insert(Breach::Padding);
        }
        let offset = pattern.offset();
        self.hazards.add_if(offset != 0, Hazard::Offset);
        (self.hazards).add_if(!offset.is_multiple_of(8), Hazard::UnalignedOffset);
    }

    fn inspect_list(&mut self, list: &List<'_>, version: IpVersion) {
        let component = list.component;
        for (index, (operator, value)) in list.raw_terms().enumerate() {
            let is_wide = value.len() > component.widest_value();
            let breach = match component {
                _ if index == 0 && operator & Term::AND_BIT != 0 => Some(Breach::AndOnFirstTerm),
                _ if operator & 0x0f & !component.operator_mask() != 0 => {
                    Some(Breach::ReservedOperatorBits)
                }
                Component::TcpFlags if is_wide => Some(Breach::WideTcpFlags),
                Component::Dscp if is_wide => Some(Breach::WideDscp),
                Component::Fragment if is_wide => Some(Breach::WideFragment),
                Component::Fragment
                    if u64::from(value[0]) & !component.value_mask(version) != 0 =>
                {
                    Some(Breach::ReservedFragmentBits)
                }
                _ => None,
            };
            self.breach = self.breach.or(breach);
            let hazards = &mut self.hazards;
            hazards.add_if(is_wide, Hazard::WideValue);
            hazards.add_if(index >= FEW_TERMS, Hazard::ManyTerms);
            if component.is_bitmask() {
                let is_offset =
                    matches!((component, value), (Component::TcpFlags, [0x10..=0xff, _]));
                hazards.add_if(is_offset, Hazard::DataOffset);
            } else {
                let test = operator & Term::ALWAYS;
                hazards.add_if(test == Term::ALWAYS, Hazard::True);
                hazards.add_if(test == 0, Hazard::False);
                hazards.add_if(test == Term::NOT_EQUAL, Hazard::NotEqual);
            }
        }
    }
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::AndOnFirstTerm => "the AND bit set on a first term",
            Self::ReservedOperatorBits => "reserved bits set in an operator",
            Self::WideTcpFlags => "TCP flags in more than two octets",
            Self::WideDscp => "a DSCP in more than one octet",
            Self::WideFragment => "a fragment mask in more than one octet",
            Self::ReservedFragmentBits => "reserved bits set in a fragment mask",
            Self::Padding => "padding bits set after an IPv6 prefix",
        })
    }
}
