//! Traffic rates and sampled packets.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::rules::Rule;

/// The most rules that a [`TrafficQuery`] may ask for.
pub const MAX_BUSIEST: usize = 100;
/// The most points in [`BusyRule::recent`]: five minutes, at one every two seconds.
pub const RECENT_POINTS: usize = 150;

/// The query of a request for traffic rates.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct TrafficQuery {
    /// Only the points after this Unix time
    pub since: Option<i64>,
    /// The most rules to list; the default is 10
    #[param(minimum = 1, maximum = 100)]
    pub limit: Option<usize>,
    /// Only the rule with this id, or those whose ids begin with it
    pub rule: Option<String>,
}

/// The traffic rates of the last hour, and the busiest rules.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Traffic {
    pub now: i64,
    pub times: Vec<i64>,
    #[schema(required)]
    pub passed: Option<Series>,
    #[schema(required)]
    pub dropped: Option<Series>,
    #[schema(required)]
    pub limited: Option<Series>,
    #[schema(required)]
    pub matched: Option<Series>,
    pub rules: Vec<BusyRule>,
}

/// Rates per second, one for each of `times`.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Series {
    pub packets: Vec<f32>,
    pub bits: Vec<f32>,
}

/// A rule's best path, with the rule's rates per second.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct BusyRule {
    #[serde(flatten)]
    pub rule: Rule,
    pub packet_rate: f32,
    pub bit_rate: f32,
    pub recent: Vec<f32>,
}

/// One line of a sample stream: a packet, or a count of samples that the client missed.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum SampleLine {
    Sample(SampleRecord),
    Gap { missed: u64 },
}

/// A sampled packet.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SampleRecord {
    pub time: String,
    pub interface: String,
    pub rule: String,
    pub fate: String,
    pub observed: bool,
    pub header: String,
    #[schema(value_type = Option<String>, required)]
    pub source: Option<IpAddr>,
    #[schema(value_type = Option<String>, required)]
    pub destination: Option<IpAddr>,
    pub length: u32,
    pub octets: String,
}
