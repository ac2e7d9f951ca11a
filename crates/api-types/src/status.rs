//! The daemon's status, and the request that stops it.

use std::fmt;
use std::net::Ipv4Addr;

use floodwall_rib::PathState;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{DetectMode, SflowExport};

/// A summary of the daemon's state.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub version: String,
    pub uptime: u64,
    pub asn: u32,
    #[schema(value_type = String)]
    pub router_id: Ipv4Addr,
    pub neighbors: NeighborCounts,
    pub rules: RuleCounts,
    /// The number of blackholes in effect.
    #[serde(default)]
    pub blackholes: usize,
    /// `[blackhole] prefixes`.
    #[serde(default)]
    pub blackhole_prefixes: Vec<String>,
    /// The number of attacks under way.
    #[serde(default)]
    pub attacks: u64,
    #[schema(required)]
    pub inherited: Option<InheritedRules>,
    #[schema(required)]
    pub store_problem: Option<String>,
    /// The `[[detect]]` groups.
    #[serde(default)]
    pub detect: Vec<DetectGroup>,
    #[serde(default)]
    #[schema(required)]
    pub detector_problem: Option<String>,
    #[serde(default)]
    #[schema(required)]
    pub notify_problem: Option<String>,
    #[serde(default)]
    #[schema(required)]
    pub flows_problem: Option<String>,
    /// `None` without `[flows.export]`.
    #[serde(default)]
    #[schema(required)]
    pub sflow_export: Option<SflowExport>,
    pub interfaces: Vec<Interface>,
    #[schema(required)]
    pub traffic: Option<TrafficTotals>,
}

/// As much of the status as the actor may see.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum StatusView {
    Whole(Box<Status>),
    /// For a token with prefixes, which counts only the token's rules.
    Scoped {
        version: String,
        rules: RuleCounts,
    },
}

/// A group of prefixes that the detector watches.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct DetectGroup {
    pub name: String,
    pub mode: DetectMode,
    /// Whether the detector has yet to learn the usual traffic, and so notices only unmistakable floods.
    pub learning: bool,
    /// For how many seconds the group has been watched, before restarts too.
    pub watched: u64,
}

/// How many neighbours there are.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NeighborCounts {
    pub configured: usize,
    pub established: usize,
    pub unknown_connections: u64,
}

/// How many paths are in each state.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct RuleCounts {
    pub active: usize,
    pub backup: usize,
    pub invalid: usize,
    pub refused: usize,
    pub unenforced: usize,
    pub observed: usize,
}

impl RuleCounts {
    /// Returns the count for one state.
    pub fn of(&mut self, state: PathState) -> &mut usize {
        match state {
            PathState::Active => &mut self.active,
            PathState::Backup => &mut self.backup,
            PathState::Invalid => &mut self.invalid,
            PathState::Refused => &mut self.refused,
            PathState::Unenforced => &mut self.unenforced,
            PathState::Observed => &mut self.observed,
        }
    }
}

/// The rules that are in the filter only because the previous daemon left them there.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Inherited)]
pub struct InheritedRules {
    pub rules: usize,
    pub until: String,
}

/// A configured interface, with the hook in use and any problem in attaching the filter.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Interface {
    pub name: String,
    #[schema(required)]
    pub hook: Option<String>,
    pub mode: String,
    /// The groups by which an interface set selects the interface.
    #[serde(default)]
    pub groups: Vec<u16>,
    /// Its VRF, in which only that VRF's rules apply, and no blackholes.
    #[serde(default)]
    #[schema(required)]
    pub vrf: Option<String>,
    #[schema(required)]
    pub problem: Option<String>,
}

/// What the filter has seen on all interfaces.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TrafficTotals {
    pub passed: TrafficCount,
    pub dropped: TrafficCount,
    pub limited: TrafficCount,
    pub opaque: TrafficCount,
    pub truncated: TrafficCount,
    pub lost_samples: u64,
}

/// An amount of traffic.
#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Count)]
pub struct TrafficCount {
    pub packets: u64,
    pub bytes: u64,
}

impl fmt::Display for TrafficCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} packets, {} bytes", self.packets, self.bytes)
    }
}

/// A request to stop.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
#[schema(as = Stop)]
pub struct StopRequest {
    pub message: Option<String>,
}
