//! Rules and their paths, as the API lists them.

use std::net::{IpAddr, Ipv4Addr};

use floodwall_syntax::RuleRecord;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::delivery::DeliveryGroup;

/// The filters, order and page of a listing, as a query and as options of `rule list`.
#[derive(Clone, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RuleQuery {
    /// Only rules whose `dst` or `src` overlaps this address or prefix
    #[arg(long, value_name = "PREFIX")]
    pub address: Option<String>,
    /// With an address, also the rules that have no `dst`, since they apply to every destination
    #[arg(long, requires = "address")]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[param(required = false)]
    pub any_dst: bool,
    /// Only those that are withheld from this neighbour or rejected by its export policy, with why
    #[arg(long, value_name = "ADDR")]
    #[param(value_type = Option<String>)]
    pub withheld_from: Option<IpAddr>,
    /// Only those from the neighbour with this address, or `local`
    #[arg(long, value_name = "ADDR|local", aliases = ["neighbor", "neighbour"])]
    pub from: Option<String>,
    /// Only local rules that this token or user added last
    #[arg(long, value_name = "NAME")]
    pub owner: Option<String>,
    /// Only this customer's, from its tokens and its BGP sessions
    #[arg(long, value_name = "NAME")]
    pub customer: Option<String>,
    /// Only local rules from the file or block list with this path or name
    #[arg(long, value_name = "FILE")]
    pub file: Option<String>,
    /// Only those in these states, with commas between them
    #[arg(long)]
    pub state: Option<String>,
    /// Only those of these families, with commas between them
    #[arg(long)]
    pub family: Option<String>,
    /// Only local rules that expire within this time, such as `15m`
    #[arg(long, value_name = "TIME")]
    pub expires_within: Option<String>,
    /// `precedence`, which is the default, or `packets` for the busiest first
    #[arg(long)]
    pub order: Option<String>,
    /// At most this many rules, each with all its paths that pass the filters
    #[arg(long, value_name = "COUNT")]
    #[param(minimum = 1)]
    pub limit: Option<usize>,
    /// The cursor of the previous page, as its `Link` header gives it
    #[arg(skip)]
    pub after: Option<String>,
}

/// One source's path for one rule.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Rule {
    pub id: String,
    #[serde(flatten)]
    pub record: RuleRecord,
    pub from: String,
    pub state: String,
    #[schema(required)]
    pub reason: Option<String>,
    /// Whether the rule was added with `observe` or is from an observed neighbour, in any state.
    pub observe: bool,
    pub packets: u64,
    pub bytes: u64,
    /// When a local rule expires. A neighbour's rule lasts until it is withdrawn.
    #[schema(required)]
    pub expires: Option<String>,
    #[schema(required)]
    pub comment: Option<String>,
    #[schema(required)]
    pub owner: Option<String>,
    #[schema(required)]
    pub file: Option<String>,
    /// The neighbours and groups that a local rule is only for. Absent if it is for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub to: Vec<String>,
    /// Who holds a local rule, best first: `operator`, `list NAME`, `token NAME` or `customer NAME`.
    #[serde(default)]
    #[schema(required)]
    pub holders: Vec<String>,
}

/// What one holder of a local rule asks for.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Hold {
    pub holder: String,
    pub rule: String,
    /// The text that reproduces the rule's bytes. It is `rule`, unless the encoding is unusual.
    #[serde(default)]
    #[schema(required)]
    pub exact_rule: String,
    pub observe: bool,
    #[schema(required)]
    pub expires: Option<String>,
    #[schema(required)]
    pub comment: Option<String>,
    pub owner: String,
    #[schema(required)]
    pub file: Option<String>,
}

/// A rule's best path, all its paths, and the neighbours and VRFs that it is exported to.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct RuleDetail {
    #[serde(flatten)]
    pub best: Rule,
    pub paths: Vec<PathDetail>,
    /// The holds on the local rule, best first.
    #[serde(default)]
    #[schema(required)]
    pub holds: Vec<Hold>,
    pub neighbors: Vec<Delivery>,
    /// Where the rule went. Empty for a token with prefixes.
    #[serde(default)]
    #[schema(required)]
    pub delivery: Vec<DeliveryGroup>,
    pub vrfs: Vec<String>,
}

/// A rule's export state for one neighbour.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Delivery {
    #[schema(value_type = String)]
    pub address: IpAddr,
    pub state: DeliveryState,
    #[schema(required)]
    pub reason: Option<String>,
}

/// Whether a rule has been sent to a neighbour.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum DeliveryState {
    Sent,
    Queued,
    Withheld,
}

/// A path with the attributes that decide between paths.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct PathDetail {
    #[serde(flatten)]
    pub rule: Rule,
    pub as_path: String,
    pub origin: String,
    #[schema(required)]
    pub local_pref: Option<u32>,
    #[schema(required)]
    pub med: Option<u32>,
    #[schema(value_type = Option<String>, required)]
    pub originator_id: Option<Ipv4Addr>,
    #[schema(value_type = Vec<String>)]
    pub cluster_list: Vec<Ipv4Addr>,
    pub stale: bool,
    #[schema(required)]
    pub received: Option<ReceivedAttributes>,
}

/// A path's attributes as they were received, before the import policy edited them.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Received)]
pub struct ReceivedAttributes {
    #[serde(flatten)]
    pub record: RuleRecord,
    #[schema(required)]
    pub local_pref: Option<u32>,
}
