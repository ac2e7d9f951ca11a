//! The stream by which a daemon follows the rules of a member of its fleet.
//!
//! A follower may be of an older release than the member, so it ignores fields that it does not know.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::AttackRate;

/// One line of the stream. A line with no field only shows that the daemon is alive.
#[derive(Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct RuleChanges {
    /// Rules that are new, or whose actions, state or reason have changed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub changed: Vec<RuleGroup>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub gone: Vec<RuleKey>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub traffic: Vec<RuleCount>,
    /// Present when the lines so far describe the whole table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<MemberSummary>,
}

/// Rules whose best paths differ only in their matches.
#[derive(PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RuleGroup {
    pub family: String,
    /// The wire form of each match, in hex.
    pub nlri: Vec<String>,
    /// The extended communities in hex.
    pub communities: Vec<String>,
    #[schema(value_type = Option<String>, required)]
    pub next_hop: Option<IpAddr>,
    #[schema(required)]
    pub redirect_attribute: Option<String>,
    /// Whether the rules were added there, and are not a neighbour's.
    pub local: bool,
    pub state: String,
    /// Why the rules are not active.
    #[schema(required)]
    pub reason: Option<String>,
}

/// A rule's match.
#[derive(PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RuleKey {
    pub family: String,
    pub nlri: String,
}

/// A rule's counter and rates, which stand until the next ones.
#[derive(PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RuleCount {
    pub family: String,
    pub nlri: String,
    pub packets: u64,
    pub bytes: u64,
    pub matched: AttackRate,
    pub dropped: AttackRate,
}

/// What a follower needs to know of the daemon itself.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct MemberSummary {
    pub version: String,
    #[schema(value_type = String)]
    pub router_id: Ipv4Addr,
    /// The BGP sessions that are up.
    pub sessions: usize,
    /// The interfaces that the filter is attached to, and that do not only observe.
    pub interfaces: usize,
    /// The rules that are in the filter only because the previous daemon left them there.
    pub inherited: usize,
    /// What the filter drops. It is `null` with no filter, and until it has been measured.
    #[schema(required)]
    pub dropped: Option<AttackRate>,
}
