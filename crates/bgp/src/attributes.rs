//! The path attributes of an UPDATE, in decoded form.

use std::net::Ipv4Addr;

use floodwall_flowspec::RuleAttributes;

use crate::AsPath;
use crate::attribute_codes::{code, flag};

/// The path attributes of one UPDATE. The default suits a local rule with no action.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PathAttributes {
    /// ORIGIN.
    pub origin: Origin,
    /// AS_PATH, with AS4_PATH merged in.
    pub as_path: AsPath,
    /// MULTI_EXIT_DISC.
    pub med: Option<u32>,
    /// LOCAL_PREF. Never read from an external neighbour, nor sent to one.
    pub local_pref: Option<u32>,
    /// ATOMIC_AGGREGATE.
    pub atomic_aggregate: bool,
    /// AGGREGATOR, with AS4_AGGREGATOR merged in.
    pub aggregator: Option<Aggregator>,
    /// ORIGINATOR_ID (RFC 4456). Never read from an external neighbour, nor sent to one.
    pub originator_id: Option<Ipv4Addr>,
    /// CLUSTER_LIST (RFC 4456). Never read from an external neighbour, nor sent to one.
    pub cluster_list: Vec<Ipv4Addr>,
    /// The Flowspec actions, other communities and next hop.
    pub rule: RuleAttributes,
    /// Optional transitive attributes that we do not interpret, kept to be passed on.
    pub unknown: Vec<UnknownAttribute>,
    /// Which of the known attributes arrived with the Partial bit set.
    pub partial: PartialBits,
}

impl PathAttributes {
    /// The LOCAL_PREF of a path that has none. It is compared, and sent to internal neighbours.
    pub const DEFAULT_LOCAL_PREF: u32 = 100;
}

/// The attributes that arrived with the Partial bit, which must stay set (RFC 4271 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PartialBits(u8);

impl PartialBits {
    pub(crate) const REDIRECT: Self = Self(1);

    /// Returns the bit for a known optional transitive attribute type, or else the empty set.
    pub(crate) fn of(code: u8) -> Self {
        Self(match code {
            code::AGGREGATOR => 1 << 1,
            code::COMMUNITIES => 1 << 2,
            code::EXTENDED_COMMUNITIES => 1 << 3,
            code::AS4_PATH => 1 << 4,
            code::AS4_AGGREGATOR => 1 << 5,
            code::IPV6_EXTENDED_COMMUNITIES => 1 << 6,
            code::LARGE_COMMUNITIES => 1 << 7,
            _ => 0,
        })
    }

    /// Adds `attribute` to the set if the `flags` that it arrived with have the Partial bit.
    pub(crate) fn record(&mut self, attribute: Self, flags: u8) {
        if flags & flag::PARTIAL != 0 {
            self.0 |= attribute.0;
        }
    }

    /// Returns the Partial flag if `attribute` is in the set, or else 0.
    pub(crate) fn flag(self, attribute: Self) -> u8 {
        if self.0 & attribute.0 == 0 {
            0
        } else {
            flag::PARTIAL
        }
    }
}

/// The ORIGIN attribute. The lowest value is preferred.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Origin {
    /// IGP: the path is interior to the AS that originated it.
    #[default]
    Igp = 0,
    /// EGP: learned through the EGP protocol.
    Egp = 1,
    /// INCOMPLETE: learned by other means.
    Incomplete = 2,
}

/// The AGGREGATOR attribute: the router that aggregated a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Aggregator {
    /// The router's AS.
    pub asn: u32,
    /// The router's BGP identifier.
    pub router_id: Ipv4Addr,
}

/// An optional transitive attribute that we do not interpret.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UnknownAttribute {
    /// The attribute's type code.
    pub code: u8,
    /// The attribute's value, as received.
    pub value: Vec<u8>,
}
