//! Decides whether a path is advertised to a neighbour, and with what attributes.

use std::fmt;

use floodwall_bgp::{PathAttributes, SessionInfo};
use floodwall_flowspec::{ComponentSet, EncodingViolation, Incompatibility, MatchSpace};

use crate::path::PathData;
use crate::rule_store::StoredRule;
use crate::{NeighborInfo, NeighborSettings, RibSettings};

/// The well-known communities of RFC 1997.
const NO_EXPORT: u32 = 0xffff_ff01;
const NO_ADVERTISE: u32 = 0xffff_ff02;
const NO_EXPORT_SUBCONFED: u32 = 0xffff_ff03;
/// The non-transitive bit in the first octet of an extended community (RFC 4360 2).
const NON_TRANSITIVE: u8 = 0x40;

/// Why a rule that BGP and the export policy would advertise to a neighbour is not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WithheldReason {
    /// The rule's encoding could reset the session.
    EncodingViolation(EncodingViolation),
    /// The neighbour is configured as `cautious` about this feature of the rule.
    Incompatibility(Incompatibility),
    /// The neighbour's capability bits, or their absence, leave out this type.
    NotAnnounced(u8),
    /// The neighbour's `accepts` leaves out this type.
    NotAccepted(u8),
    /// The rule has an unknown component, and the neighbour does not relay those.
    Opaque,
    /// The rule can match no packet, and `relay-unmatchable` is off.
    Unmatchable,
    /// The export policy gave the rule actions that the guard against broad rules refuses.
    Broad,
    /// The rule's interface sets cannot leave our AS, and without them it would apply everywhere.
    NonTransitiveInterfaceSet,
    /// The rule does not fit in one of the neighbour's messages.
    TooLong,
}

impl fmt::Display for WithheldReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::EncodingViolation(breach) => {
                write!(f, "it has {breach}, which can reset a session")
            }
            Self::Incompatibility(hazard) => {
                write!(f, "it has {hazard}, and the neighbour is `cautious`")
            }
            Self::NotAnnounced(code) => write!(
                f,
                "the neighbour's capability bits do not name component type {code}"
            ),
            Self::NotAccepted(code) => write!(
                f,
                "the neighbour's `accepts` does not name component type {code}"
            ),
            Self::Opaque => f.write_str(
                "it has a component of an unknown type, which goes only to a neighbour with \
                 unknown-components = \"relay\", no `accepts` and no capability bits",
            ),
            Self::Unmatchable => {
                f.write_str("it can match no packet, and relay-unmatchable is false")
            }
            Self::Broad => {
                f.write_str("with the actions that the export policy gives it, it is broad")
            }
            Self::NonTransitiveInterfaceSet => f.write_str(
                "its interface sets are non-transitive, so another AS would apply it on every interface",
            ),
            Self::TooLong => {
                f.write_str("with its attributes it is too long for the neighbour's messages")
            }
        }
    }
}

/// The neighbour that rules are being exported to.
pub(crate) struct Recipient<'a> {
    pub speaker: &'a RibSettings,
    pub neighbor: &'a NeighborInfo,
    pub settings: &'a NeighborSettings,
    pub negotiated: &'a SessionInfo,
}

impl Recipient<'_> {
    /// Returns whether BGP and the default policy allow these paths to go to the neighbour.
    pub fn is_allowed(&self, data: &PathData) -> bool {
        let external = !self.neighbor.internal;
        let is_restricted = data.attributes.rule.communities.iter().any(|&community| {
            community == NO_ADVERTISE
                || external && matches!(community, NO_EXPORT | NO_EXPORT_SUBCONFED)
        });
        !is_restricted
            && data.sender().is_none_or(|sender| match sender.neighbor {
                source if source.address == self.neighbor.address => false,
                _ if external => self.settings.export.is_some(),
                // RFC 4456 6.
                source if source.internal => {
                    sender.settings.reflector_client || self.settings.reflector_client
                }
                _ => true,
            })
    }

    /// Checks that the neighbour can safely be sent this rule's NLRI.
    pub fn check_compatible(
        &self,
        stored: &StoredRule,
        data: &PathData,
    ) -> Result<(), WithheldReason> {
        let (traits, settings) = (&stored.traits, self.settings);
        if let Some(breach) = traits.violation {
            return Err(WithheldReason::EncodingViolation(breach));
        }
        if let Some(hazard) = traits.incompatibilities.first_common(settings.cautious) {
            return Err(WithheldReason::Incompatibility(hazard));
        }
        let is_narrowed = self.negotiated.components.is_some() || settings.accepts.is_some();
        if traits.opaque && (is_narrowed || !settings.relay_unknown) {
            return Err(WithheldReason::Opaque);
        }
        if !traits.opaque && (is_narrowed || traits.has_declared) {
            let components = stored.nlri.components();
            let lacking = |allowed| components.difference(allowed).iter().next();
            if let Some(code) = lacking(self.negotiated.components.unwrap_or(ComponentSet::BASE)) {
                return Err(WithheldReason::NotAnnounced(code));
            }
            if let Some(code) = settings.accepts.and_then(lacking) {
                return Err(WithheldReason::NotAccepted(code));
            }
        }
        let relays_unmatchable = settings.relay_unmatchable
            && (data.sender()).is_none_or(|sender| sender.settings.relay_unmatchable);
        if !relays_unmatchable && MatchSpace::of(&stored.nlri).why_empty().is_some() {
            return Err(WithheldReason::Unmatchable);
        }
        Ok(())
    }

    /// Returns whether a rule with these attributes has interface sets, and would arrive with none.
    pub fn loses_interface_sets(&self, edited: &PathAttributes) -> bool {
        !self.neighbor.internal
            && edited.rule.has_interface_set()
            && !edited.rule.interface_sets().any(|set| set.transitive)
    }

    /// Returns the attributes to send, given the `edited` ones that the export policy produced.
    pub fn attributes(&self, data: &PathData, edited: &PathAttributes) -> PathAttributes {
        let mut attributes = edited.clone();
        if !self.neighbor.internal {
            // A MED goes no further than the AS that it was sent to (RFC 4271 5.1.4).
            attributes.med = attributes.med.filter(|_| edited.as_path.is_local());
            attributes.as_path = edited.as_path.prepended(self.speaker.asn);
            (attributes.local_pref, attributes.originator_id) = (None, None);
            attributes.cluster_list.clear();
            (attributes.rule.extended_communities)
                .retain(|community| community.as_bytes()[0] & NON_TRANSITIVE == 0);
        } else if let Some(sender) = data.sender().filter(|sender| sender.neighbor.internal) {
            (attributes.originator_id).get_or_insert(sender.neighbor.router_id);
            attributes.cluster_list.insert(0, self.speaker.router_id);
        }
        attributes
    }
}
