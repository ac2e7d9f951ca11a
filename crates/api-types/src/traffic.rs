//! Traffic rates and sampled packets.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::rules::Rule;

/// The most rules that a [`TrafficQuery`] may ask for.
pub const MAX_BUSIEST: usize = 100;
/// The most points in [`BusyRule::recent`]: five minutes, at one every two seconds.
pub const RECENT_POINTS: usize = 150;

/// Which points and rules are wanted.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct TrafficQuery {
    /// Only the points after this Unix time
    pub since: Option<i64>,
    /// How many rules; 10 unless it is given
    #[param(minimum = 1, maximum = 100)]
    pub limit: Option<usize>,
    /// Only the rule with this id, or those whose ids begin so
    pub rule: Option<String>,
}

/// The last hour, and the busiest rules.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Traffic {
    pub now: i64,
    pub times: Vec<i64>,
    pub passed: Option<Series>,
    pub dropped: Option<Series>,
    pub limited: Option<Series>,
    pub matched: Option<Series>,
    pub rules: Vec<BusyRule>,
}

/// Rates a second, one for each time.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Series {
    pub packets: Vec<f32>,
    pub bits: Vec<f32>,
}

/// A rule as its best path has it, with its rates a second.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct BusyRule {
    #[serde(flatten)]
    pub rule: Rule,
    pub packet_rate: f32,
    pub bit_rate: f32,
    pub recent: Vec<f32>,
}

/// One line of the stream.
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
    #[schema(value_type = Option<String>)]
    pub source: Option<IpAddr>,
    #[schema(value_type = Option<String>)]
    pub destination: Option<IpAddr>,
    pub length: u32,
    pub octets: String,
}
