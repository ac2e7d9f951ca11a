//! Inspects a rule's encoding for anything that limits which neighbours it can be sent to.

use std::fmt;

use crate::raw::{RawComponent, RawPrefix, RawTerms};
use crate::{Component, ComponentSet, Incompatibilities, Incompatibility, IpVersion, Nlri, Term};

/// The largest length that fits in a one-octet length field (RFC 8955 4.1).
const LONG_RULE: usize = 239;
/// The most terms that FRR 8.4 takes in one component.
const FRR_MAX_TERMS: usize = 5;

/// The properties of a rule's encoding that decide which neighbours can be sent it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EncodingSummary {
    /// Whether the rule has a declared component.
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
                    (summary.incompatibilities)
                        .add_if(prefix.has_padding_set(), Incompatibility::HostBits);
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
        summary
            .incompatibilities
            .add_if(length >= LONG_RULE, Incompatibility::Long);
        (summary.incompatibilities).add_if(length > LONG_RULE, Incompatibility::TwoOctetLength);
        summary
    }
}

impl EncodingSummary {
    fn inspect_prefix(&mut self, prefix: &RawPrefix<'_>) {
        if prefix.has_padding_set() {
            self.violation.get_or_insert(EncodingViolation::Padding);
        }
        let offset = prefix.offset();
        self.incompatibilities
            .add_if(offset != 0, Incompatibility::Offset);
        (self.incompatibilities)
            .add_if(!offset.is_multiple_of(8), Incompatibility::UnalignedOffset);
    }

    fn inspect_list(&mut self, list: &RawTerms<'_>, version: IpVersion) {
        let component = list.component;
        for (index, (operator, value)) in list.raw_terms().enumerate() {
            let is_wide = value.len() > component.widest_value();
            let violation = match component {
                _ if index == 0 && operator & Term::AND_BIT != 0 => {
                    Some(EncodingViolation::AndOnFirstTerm)
                }
                _ if operator & 0x0f & !component.operator_mask() != 0 => {
                    Some(EncodingViolation::ReservedOperatorBits)
                }
                Component::TcpFlags if is_wide => Some(EncodingViolation::WideTcpFlags),
                Component::Dscp if is_wide => Some(EncodingViolation::WideDscp),
                Component::Fragment if is_wide => Some(EncodingViolation::WideFragment),
                Component::Fragment
                    if u64::from(value[0]) & !component.value_mask(version) != 0 =>
                {
                    Some(EncodingViolation::ReservedFragmentBits)
                }
                _ => None,
            };
            self.violation = self.violation.or(violation);
            let incompatibilities = &mut self.incompatibilities;
            incompatibilities.add_if(is_wide, Incompatibility::WideValue);
            incompatibilities.add_if(index >= FRR_MAX_TERMS, Incompatibility::ManyTerms);
            if component.is_bitmask() {
                let is_offset =
                    matches!((component, value), (Component::TcpFlags, [0x10..=0xff, _]));
                incompatibilities.add_if(is_offset, Incompatibility::DataOffset);
            } else {
                let test = operator & Term::ALWAYS;
                incompatibilities.add_if(test == Term::ALWAYS, Incompatibility::True);
                incompatibilities.add_if(test == 0, Incompatibility::False);
                incompatibilities.add_if(test == Term::NOT_EQUAL, Incompatibility::NotEqual);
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
