//! Neighbours, their sessions and their settings.

use std::net::{IpAddr, Ipv4Addr};

use floodwall_syntax::RuleRecord;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::analysis::CheckResult;

/// A configured neighbour and its session.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Neighbor {
    #[schema(value_type = String)]
    pub address: IpAddr,
    pub asn: u32,
    #[schema(required)]
    pub description: Option<String>,
    #[serde(default)]
    pub groups: Vec<String>,
    #[schema(required)]
    pub customer: Option<String>,
    pub state: String,
    #[schema(required)]
    pub disabled: Option<Disabled>,
    #[schema(required)]
    pub uptime: Option<u64>,
    /// Since when there has been no session. Without `last_down`, it is when the daemon began to try.
    #[schema(required, format = DateTime)]
    pub down_since: Option<String>,
    #[schema(value_type = Option<String>, required)]
    pub router_id: Option<Ipv4Addr>,
    #[schema(required)]
    pub hold_time: Option<u16>,
    pub families: Vec<String>,
    pub rules: usize,
    pub routes: usize,
    pub sent: usize,
    pub withheld: usize,
    /// How many of the withheld rules wait for room under `max-rules-out`.
    #[serde(default)]
    #[schema(required)]
    pub waiting: usize,
    #[serde(default)]
    #[schema(required)]
    pub blackholes_sent: usize,
    pub malformed: u64,
    #[schema(required)]
    pub last_error: Option<String>,
    #[schema(required)]
    pub last_down: Option<SessionEnd>,
}

/// When and by whom a neighbour was disabled.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Disabled {
    #[schema(format = DateTime)]
    pub since: String,
    pub actor: String,
    #[schema(required)]
    pub message: Option<String>,
}

/// When and why a session ended.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SessionEnd {
    #[schema(format = DateTime)]
    pub time: String,
    /// `notification-sent`, `notification-received` or `connection-lost`.
    pub cause: String,
    /// The NOTIFICATION's code and subcode, such as `6/2`.
    #[schema(required)]
    pub notification: Option<String>,
    pub reason: String,
}

/// The query of a request for one neighbour.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct NeighborQuery {
    /// At most this many `withheld_rules`; `withheld` still counts all
    pub limit: Option<usize>,
}

/// A neighbour with its settings, capabilities and counters.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NeighborDetail {
    #[serde(flatten)]
    pub summary: Neighbor,
    pub internal: bool,
    pub times_up: u64,
    pub settings: NeighborSettings,
    pub capabilities: BothSides<String>,
    pub capability_bits: BothSides<u8>,
    #[schema(required)]
    pub graceful_restart: Option<GracefulRestart>,
    pub stale: Vec<String>,
    pub messages_sent: MessageCounts,
    pub messages_received: MessageCounts,
    pub accepted: usize,
    pub discarded: usize,
    pub queued: usize,
    pub withheld_rules: Vec<WithheldRule>,
    #[schema(required)]
    pub lost_intent: Option<CheckResult>,
}

/// A neighbour's keys in the configuration. The password itself is left out.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NeighborSettings {
    pub families: Vec<String>,
    pub passive: bool,
    pub port: u16,
    #[schema(value_type = Option<String>, required)]
    pub local_address: Option<IpAddr>,
    pub hold_time: u16,
    pub tcp_md5: bool,
    #[schema(required)]
    pub ttl_security: Option<u8>,
    #[schema(required)]
    pub graceful_restart: Option<u16>,
    pub mode: String,
    pub reflector_client: bool,
    pub validation: String,
    #[schema(required)]
    pub import: Option<String>,
    #[schema(required)]
    pub export: Option<String>,
    #[schema(required)]
    pub max_rules: Option<usize>,
    #[schema(required)]
    pub max_rules_out: Option<usize>,
    pub max_routes: usize,
    #[schema(required)]
    pub accepts: Option<Vec<u8>>,
    pub cautious: Cautious,
    pub enforce_first_as: bool,
    pub redirect_origin_check: bool,
    pub relay_unmatchable: bool,
    pub on_malformed: String,
    pub on_conflict: String,
    pub unknown_components: String,
}

/// Which valid rules are withheld from a neighbour because it may mishandle them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum Cautious {
    /// Whether to withhold the rules with rare encodings.
    Switch(bool),
    /// Withhold the rules that any of these BGP implementations mishandles.
    Programs(Vec<String>),
}

impl Default for Cautious {
    fn default() -> Self {
        Self::Switch(false)
    }
}

/// The list that each side of a session advertises, if it is known.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = BothSides_Vec)]
pub struct BothSides<T> {
    #[schema(required)]
    pub ours: Option<Vec<T>>,
    #[schema(required)]
    pub theirs: Option<Vec<T>>,
}

/// The neighbour's graceful restart capability (RFC 4724).
#[derive(Serialize, Deserialize, ToSchema)]
pub struct GracefulRestart {
    pub time: u16,
    pub restarting: bool,
    pub families: Vec<String>,
    pub forwarding_kept: Vec<String>,
}

/// The messages in one direction, and the UPDATEs among them.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Messages)]
pub struct MessageCounts {
    pub total: u64,
    pub updates: u64,
}

/// A rule that the neighbour is not sent.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct WithheldRule {
    pub id: String,
    #[serde(flatten)]
    pub record: RuleRecord,
    pub reason: String,
}
