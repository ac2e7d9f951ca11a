//! Blackholes, and the requests that change them.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// A request to blackhole a prefix, or to renew its blackhole.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `prefix`")]
pub struct AddBlackhole {
    /// An address, or a prefix no shorter than /24 or /48.
    pub prefix: String,
    #[serde(rename = "for")]
    pub lifetime: Option<String>,
    pub comment: Option<String>,
    /// Allow a prefix that covers the address of a BGP session.
    #[serde(default)]
    pub force: bool,
    /// Change nothing, and answer as the request would be answered.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

/// The query of a request to list blackholes.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct BlackholeQuery {
    /// Also list the customers' routes that are refused
    #[serde(default)]
    pub all: bool,
}

/// One blackholed prefix. The holder's fields at the top are those of its first holder.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Blackhole {
    pub prefix: String,
    pub state: BlackholeState,
    /// Why the state is not `active`.
    #[schema(required)]
    pub reason: Option<String>,
    pub packets: u64,
    pub bytes: u64,
    #[serde(flatten)]
    pub holder: BlackholeHolder,
    pub other_holders: Vec<BlackholeHolder>,
    /// The neighbours that have `blackhole`. It is empty for a token with prefixes.
    pub neighbors: Vec<BlackholeRoute>,
}

/// What a blackhole does on this host. In every state but `refused` it is announced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum BlackholeState {
    Active,
    Observed,
    Unenforced,
    Refused,
}

impl BlackholeState {
    pub const ALL: [Self; 4] = [
        Self::Active,
        Self::Observed,
        Self::Unenforced,
        Self::Refused,
    ];
}

impl std::fmt::Display for BlackholeState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// One of those who want a prefix blackholed.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct BlackholeHolder {
    /// `local`, `detector`, `exabgp`, `grpc`, `grpc TOKEN` or a neighbour's address; `other`
    /// where the token may not know.
    pub from: String,
    /// `operator`, `detector`, `customer NAME` or `token NAME`; `other` where the token may not know.
    #[serde(default)]
    pub held_by: String,
    #[schema(required)]
    pub customer: Option<String>,
    /// The user or token that last added it.
    #[schema(required)]
    pub owner: Option<String>,
    #[schema(required)]
    pub expires: Option<String>,
    #[schema(required)]
    pub comment: Option<String>,
    pub forced: bool,
    /// The attack that the detector's blackhole is against.
    #[schema(required)]
    pub attack: Option<u64>,
    /// Why this holder's request has no effect.
    #[schema(required)]
    pub refused: Option<String>,
}

/// Whether one neighbour has a blackhole's route.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct BlackholeRoute {
    #[schema(value_type = String)]
    pub neighbor: IpAddr,
    pub sent: bool,
    #[schema(required, value_type = Option<String>)]
    pub next_hop: Option<IpAddr>,
    /// Why the route is not sent.
    #[schema(required)]
    pub reason: Option<String>,
}

/// A blackhole that was just added, or would be in a dry run, with the caller as its first holder.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct AddedBlackhole {
    #[serde(flatten)]
    pub blackhole: Blackhole,
    /// Whether the caller held the prefix already.
    pub renewed: bool,
    pub warnings: Vec<String>,
}

/// A blackhole that was just deleted.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeletedBlackhole {
    pub prefix: String,
    /// Each holder or shorter blackhole that still keeps the prefix blackholed.
    pub warnings: Vec<String>,
}
