//! A session's states, negotiated parameters, message counts and events.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use floodwall_flowspec::ComponentSet;

use crate::{AddressFamily, FamilySet, SessionError, UnicastUpdate, Update};

/// The states of RFC 4271 8.2.2, in order of progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FsmState {
    /// Stopped, or in an idle hold.
    Idle,
    /// Waiting for the neighbour to dial, or for our next retry.
    Active,
    /// Dialling.
    Connect,
    /// Waiting for the neighbour's OPEN.
    OpenSent,
    /// Waiting for the neighbour's first KEEPALIVE.
    OpenConfirm,
    /// The session is up.
    Established,
}

impl FsmState {
    /// Returns the name used in listings and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Active => "active",
            Self::Connect => "connect",
            Self::OpenSent => "open-sent",
            Self::OpenConfirm => "open-confirm",
            Self::Established => "established",
        }
    }
}

impl fmt::Display for FsmState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The parameters negotiated for a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionInfo {
    /// The neighbour's AS.
    pub remote_asn: u32,
    /// The neighbour's BGP identifier.
    pub remote_id: Ipv4Addr,
    /// Our end of the connection. The state machine has no socket, so its owner fills this in.
    pub local_address: Option<IpAddr>,
    /// Whether the neighbour is in our own AS (iBGP).
    pub internal: bool,
    /// The families that both offered; never empty.
    pub families: FamilySet,
    /// The lower of the two hold times, in seconds; 0 for none.
    pub hold_time: u16,
    /// Whether the neighbour supports 4-octet AS numbers (RFC 6793).
    pub four_octet_as: bool,
    /// Whether the neighbour supports route refresh (RFC 2918).
    pub route_refresh: bool,
    /// Whether the neighbour accepts messages of more than 4,096 octets (RFC 8654).
    pub extended_messages: bool,
    /// The component types in the neighbour's capability bits, if it sent them and we read them.
    pub components: Option<ComponentSet>,
    /// The neighbour's graceful restart capability, if both sides offered one.
    pub restart: Option<RestartCapability>,
    /// How to encode UPDATEs for the neighbour.
    pub encoding: UpdateEncoding,
}

/// The parameters that an UPDATE's bytes depend on. Neighbours with equal ones can share bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct UpdateEncoding {
    /// The neighbour is in our AS, so it gets LOCAL_PREF, ORIGINATOR_ID and CLUSTER_LIST.
    pub internal: bool,
    /// The neighbour supports 4-octet AS numbers (RFC 6793).
    pub four_octet_as: bool,
    /// The neighbour accepts messages of up to 65,535 octets (RFC 8654).
    pub extended_messages: bool,
    /// The type code of the redirect attribute.
    pub redirect_attribute: Option<u8>,
}

/// A speaker's graceful restart capability (RFC 4724 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RestartCapability {
    /// How long the speaker may take to come back, in seconds.
    pub time: u16,
    /// The R bit: the speaker has just restarted, so do not wait for its End-of-RIB before sending.
    pub restarting: bool,
    /// The families whose paths are to be kept while the speaker restarts.
    pub families: FamilySet,
    /// The families with the F bit: their forwarding state survived the last restart.
    pub forwarding_kept: FamilySet,
}

/// The numbers of messages exchanged with a neighbour, over all connections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MessageStats {
    /// Sent to the neighbour.
    pub sent: MessageCounts,
    /// Received from the neighbour.
    pub received: MessageCounts,
}

/// The numbers of messages in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MessageCounts {
    /// Messages of every type.
    pub messages: u64,
    /// UPDATE messages.
    pub updates: u64,
}

impl MessageCounts {
    pub(crate) fn count(&mut self, is_update: bool) {
        self.messages += 1;
        self.updates += u64::from(is_update);
    }
}

/// An event on a session. Each session gives `Up`, any number of the others, and then `Down`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SessionEvent {
    /// The session is established.
    Up(SessionInfo),
    /// Rules were announced or withdrawn, or an UPDATE of any family had errors.
    Update(Update),
    /// Unicast routes were announced or withdrawn.
    Routes(UnicastUpdate),
    /// The neighbour sent a ROUTE-REFRESH for this family (RFC 2918).
    Refresh(AddressFamily),
    /// The neighbour sent End-of-RIB for this family (RFC 4724 2).
    EndOfRib(AddressFamily),
    /// The session ended, and its rules go with it unless [`SessionError::allows_restart`].
    Down(SessionError),
}
