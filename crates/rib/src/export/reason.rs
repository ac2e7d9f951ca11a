//! Why a rule is not sent to a neighbour.

use std::fmt;

use floodwall_flowspec::{
    DeclaredComponent, EncodingViolation, Incompatibility, describe_component,
};

use crate::PolicyRejection;

/// Why a neighbour with a session is not sent a rule.
#[derive(Clone, Copy)]
pub(crate) enum NotSent {
    Excluded(Exclusion),
    Policy(PolicyRejection),
    Withheld(WithheldReason),
}

/// Why a rule is not meant for a neighbour, or cannot reach it, whatever its match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exclusion {
    /// The rule has no path that is neither invalid nor refused.
    NotInUse,
    /// The rule is only counted and sampled.
    Observed,
    /// The rule names other neighbours.
    NotNamed,
    /// The neighbour is a customer, and the rule is not that customer's.
    Customer,
    /// The neighbour has no session.
    SessionDown,
    /// The neighbour is disabled. The RIB does not know that, and itself gives `SessionDown`.
    Disabled,
    /// The session lacks the rule's family.
    Family,
    /// The rule has this well-known community.
    Community(&'static str),
    /// The best path came from the neighbour.
    Source,
    /// The rule came from a neighbour, and this one is external and has no export policy.
    NoExportPolicy,
    /// The rule came from an internal neighbour, and neither is a reflector client.
    NotReflected,
}

impl Exclusion {
    /// Returns a word for the reason, for programs.
    pub fn cause(self) -> &'static str {
        match self {
            Self::NotInUse | Self::Observed => "state",
            Self::NotNamed => "to",
            Self::Customer => "customer",
            Self::SessionDown => "session-down",
            Self::Disabled => "disabled",
            Self::Family => "family",
            Self::Community(_) => "community",
            Self::Source => "source",
            Self::NoExportPolicy => "policy",
            Self::NotReflected => "not-reflected",
        }
    }
}

impl fmt::Display for Exclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotInUse => "it is invalid or refused",
            Self::Observed => "it is only observed",
            Self::NotNamed => "its --to does not name the neighbour",
            Self::Customer => "a customer with no `export` policy is sent only its own rules",
            Self::SessionDown => "the session is down",
            Self::Disabled => "the neighbour is disabled",
            Self::Family => "the session does not have its family",
            Self::Community(name) => return write!(f, "it has the community {name}"),
            Self::Source => "it came from that neighbour",
            Self::NoExportPolicy => {
                "an external neighbour with no `export` policy is sent only local rules"
            }
            Self::NotReflected => {
                "it came from an internal neighbour, and neither is a reflector client"
            }
        })
    }
}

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
    /// The neighbour has this many rules, its `max-rules-out`, so the rule waits for room.
    Limit(u32),
}

impl WithheldReason {
    /// Returns a word for the reason, for programs.
    pub fn cause(self) -> &'static str {
        match self {
            Self::EncodingViolation(_) => "encoding",
            Self::Incompatibility(_) => "cautious",
            Self::NotAnnounced(_) | Self::NotAccepted(_) | Self::Opaque => "component",
            Self::Unmatchable => "unmatchable",
            Self::Broad => "broad",
            Self::NonTransitiveInterfaceSet => "interface-set",
            Self::TooLong => "too-long",
            Self::Limit(_) => "limit",
        }
    }

    /// Returns the reason's text, in which the `declared` components have their names.
    pub fn explain(self, declared: &[DeclaredComponent]) -> String {
        let (subject, code) = match self {
            Self::NotAnnounced(code) => ("capability bits do", code),
            Self::NotAccepted(code) => ("`accepts` does", code),
            _ => return self.to_string(),
        };
        let component = describe_component(code, declared);
        format!("the neighbour's {subject} not name the {component}")
    }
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
            Self::NotAnnounced(_) | Self::NotAccepted(_) => f.write_str(&self.explain(&[])),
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
            Self::Limit(limit) => write!(
                f,
                "the neighbour is at its max-rules-out limit of {limit}, so it waits for room"
            ),
        }
    }
}
