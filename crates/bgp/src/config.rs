//! The configuration of a session with one neighbour.

use std::net::Ipv4Addr;

use floodwall_flowspec::ComponentSet;

use crate::FamilySet;

/// The settings of the session with one neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeighborConfig {
    /// Our AS.
    pub local_asn: u32,
    /// Our BGP identifier; not zero.
    pub router_id: Ipv4Addr,
    /// The AS that the neighbour must be in.
    pub remote_asn: u32,
    /// The families to offer.
    pub families: FamilySet,
    /// The hold time to offer, in seconds: 0 for none, or 3 and up.
    pub hold_time: u16,
    /// Whether to only accept connections, and never dial.
    pub passive: bool,
    /// The Internet-Drafts that are enabled.
    pub extensions: DraftExtensions,
    /// Whether a rule with an unknown component is kept as opaque, not skipped as malformed.
    pub relay_unknown: bool,
    /// Whether a malformed rule ends the session, instead of being skipped.
    pub reset_on_malformed: bool,
    /// The restart time in seconds, if graceful restart (RFC 4724) is to be offered.
    pub restart_time: Option<u16>,
    /// Whether our forwarding state was preserved across the restart of this process.
    pub keeps_forwarding: bool,
}

impl NeighborConfig {
    /// The hold time that RFC 4271 suggests.
    pub const DEFAULT_HOLD_TIME: u16 = 90;
    /// The longest restart time that an OPEN can hold. A longer one is sent as this.
    pub const MAX_RESTART_TIME: u16 = 0x0fff;

    /// Returns a configuration that dials, with the default hold time and no options.
    pub fn new(local_asn: u32, router_id: Ipv4Addr, remote_asn: u32, families: FamilySet) -> Self {
        Self {
            local_asn,
            router_id,
            remote_asn,
            families,
            hold_time: Self::DEFAULT_HOLD_TIME,
            passive: false,
            extensions: DraftExtensions::default(),
            relay_unknown: false,
            reset_on_malformed: false,
            restart_time: None,
            keeps_forwarding: false,
        }
    }
}

/// The code points configured for Internet-Drafts that have none assigned. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DraftExtensions {
    /// The code of the capability that lists component types.
    pub capability_bits: Option<u8>,
    /// The type code of the redirect attribute.
    pub redirect_attribute: Option<u8>,
    /// The component types that we accept in addition to the base set.
    pub declared: ComponentSet,
}
