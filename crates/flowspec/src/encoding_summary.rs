//! Inspects a rule's encoding for anything that limits which neighbours it can be sent to.

use std::fmt;

use self::EncodingViolation::*;
use crate::Incompatibility::*;
use crate::raw::{RawComponent, RawPrefix, RawTerms};
use crate::{Component, ComponentSet, Incompatibilities, IpVersion, Nlri, Term};

/// The largest length that fits in a one-octet length field (RFC 8955 4.1).
const LONG_RULE: usize = 239;
/// The most terms that FRR 8.4 takes in one component.
const FRR_MAX_TERMS: usize = 5;

/// The properties of a rule's encoding that decide which neighbours can be sent it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EncodingSummary {
    /// Whether the rule has a component that the operator declares, beyond those of the RFCs.
    pub has_declared: bool,
    /// Whether the rule has a component of an unknown type, at which parsing stopped.
    pub opaque: bool,
    /// The first MUST that the encoding violates. Such a rule is never sent.
    pub violation: Option<EncodingViolation>,
    /// Everything in the encoding that common peers mishandle, even where it is legal.
    pub incompatibilities: Incompatibilities,
}

/// A violated MUST of RFC 8955 4.2 or RFC 8956 3 that does not stop a rule from being parsed.
///
/// Displays as a phrase that follows "it has".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EncodingViolation {
    /// The first term of a list has the AND bit set (RFC 8955 4.2.1.1).
    AndOnFirstTerm,
    /// An operator has reserved bits set (RFC 8955 4.2.1.1 and 4.2.1.2).
    ReservedOperatorBits,
    /// A mask of TCP flags takes more than two octets (RFC 8955 4.2.2.9).
    WideTcpFlags,
    /// A DSCP takes more than one octet (RFC 8955 4.2.2.11).
    WideDscp,
    /// A fragment mask takes more than one octet (RFC 8955 4.2.2.12, RFC 8956 3.6).
    WideFragment,
    /// A fragment mask has reserved bits set, such as DF in IPv6 (RFC 8955 4.2.2.12, RFC 8956 3.6).
    ReservedFragmentBits,
    /// An IPv6 prefix has padding bits set (RFC 8956 3.1). IPv4 allows that (RFC 4271 4.3).
    Padding,
}

impl Nlri {
    /// Returns the rule's component types, including the unknown type of an opaque rule.
    pub fn components(&self) -> ComponentSet {
        self.raw_components().map(|raw| raw.code()).collect()
    }

    /// Inspects the encoding, in one pass and without allocating.
    pub fn encoding_summary(&self) -> EncodingSummary {
        let version = self.family().version();
        let mut summary = EncodingSummary::default();
        for raw in self.raw_components() {
            match &raw {
                RawComponent::Destination(prefix) | RawComponent::Source(prefix)
                    if version == IpVersion::V6 =>
                {
                    summary.inspect_prefix(prefix);
                }
                RawComponent::Destination(prefix) => {
                    (summary.incompatibilities).add_if(prefix.has_padding_set(), HostBits);
                }
                RawComponent::List(list) => summary.inspect_list(list, version),
                _ => {}
            }
            match raw {
                RawComponent::Opaque(_) => summary.opaque = true,
                _ => summary.has_declared |= !raw.is_rfc_type(),
            }
        }
        let length = self.body().len();
        summary.incompatibilities.add_if(length >= LONG_RULE, Long);
        (summary.incompatibilities).add_if(length > LONG_RULE, TwoOctetLength);
        summary
    }
}

impl EncodingSummary {
    fn inspect_prefix(&mut self, prefix: &RawPrefix<'_>) {
        if prefix.has_padding_set() {
            self.violation.get_or_insert(Padding);
        }
        let offset = prefix.offset();
        self.incompatibilities.add_if(offset != 0, Offset);
        (self.incompatibilities).add_if(!offset.is_multiple_of(8), UnalignedOffset);
    }

    fn inspect_list(&mut self, list: &RawTerms<'_>, version: IpVersion) {
        let component = list.component;
        for (index, (operator, value)) in list.raw_terms().enumerate() {
            let is_wide = value.len() > component.widest_value();
            let violation = match component {
                _ if index == 0 && operator & Term::AND_BIT != 0 => Some(AndOnFirstTerm),
                _ if operator & 0x0f & !component.operator_mask() != 0 => {
                    Some(ReservedOperatorBits)
                }
                Component::TcpFlags if is_wide => Some(WideTcpFlags),
                Component::Dscp if is_wide => Some(WideDscp),
                Component::Fragment if is_wide => Some(WideFragment),
                Component::Fragment
                    if u64::from(value[0]) & !component.value_mask(version) != 0 =>
                {
                    Some(ReservedFragmentBits)
                }
                _ => None,
            };
            self.violation = self.violation.or(violation);
            let incompatibilities = &mut self.incompatibilities;
            incompatibilities.add_if(is_wide, WideValue);
            incompatibilities.add_if(index >= FRR_MAX_TERMS, ManyTerms);
            if component.is_bitmask() {
                let is_offset =
                    matches!((component, value), (Component::TcpFlags, [0x10..=0xff, _]));
                incompatibilities.add_if(is_offset, DataOffset);
            } else {
                let test = operator & Term::ALWAYS;
                incompatibilities.add_if(test == Term::ALWAYS, True);
                incompatibilities.add_if(test == 0, False);
                incompatibilities.add_if(test == Term::NOT_EQUAL, NotEqual);
            }
        }
    }
}

impl fmt::Display for EncodingViolation {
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
