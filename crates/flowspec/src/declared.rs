//! Component types that the operator declares, beyond those of the RFCs.

use std::ops::RangeInclusive;

use crate::ComponentSet;

/// A component that the operator defines: a numeric match on some octets of the packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeclaredComponent {
    /// The type number on the wire, within [`CODES`](Self::CODES).
    pub code: u8,
    /// The keyword in rule text.
    pub name: String,
    /// The position that `offset` is counted from.
    pub anchor: Anchor,
    /// The number of octets between the anchor and the field.
    pub offset: u16,
    /// The field's size in octets: 1, 2 or 4.
    pub size: u8,
}

/// The position in a packet from which a declared component's offset is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Anchor {
    /// The start of the IP header.
    Ip,
    /// The start of the transport header.
    Transport,
    /// The end of the transport header.
    Payload,
}

/// The component types that the NLRI parser accepts beyond the RFCs'. By default there are none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ParseOptions {
    /// Types to parse as numeric lists. Those outside [`DeclaredComponent::CODES`] are ignored.
    pub declared: ComponentSet,
    /// Whether an unknown type makes a rule opaque (RFC 5575 4) rather than malformed.
    pub relay_unknown: bool,
}

impl ParseOptions {
    /// Returns options that accept every unknown type. That is enough to identify and order a rule.
    pub fn relaying_unknown() -> Self {
        Self {
            relay_unknown: true,
            ..Self::default()
        }
    }
}

impl DeclaredComponent {
    /// The types that can be declared. The lower ones are assigned, and 255 is reserved.
    pub const CODES: RangeInclusive<u8> = 14..=254;

    /// Returns the largest value that fits the field.
    pub fn max_value(&self) -> u32 {
        u32::MAX >> (32 - 8 * self.size.clamp(1, 4))
    }
}
