//! The `[filter]` table.

use std::time::Duration;

use floodwall_dataplane::RouteSettings;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::values;

const DEFAULT_LINGER: Duration = Duration::from_secs(120);
const DEFAULT_MAX_SAMPLES: u32 = 20_000;
const MAX_LINGER: Duration = Duration::from_secs(24 * 3600);

/// How the kernel's filter behaves.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a [filter] table"
)]
pub struct Filter {
    #[serde(rename = "opaque", deserialize_with = "values::is_pass")]
    pub pass_opaque: bool,
    #[serde(deserialize_with = "linger")]
    pub linger: Duration,
    #[serde(deserialize_with = "mark_mask")]
    pub mark_mask: u32,
    #[serde(deserialize_with = "first_table")]
    pub first_table: u32,
    #[serde(deserialize_with = "rule_priority")]
    pub rule_priority: u32,
    #[serde(deserialize_with = "reserve_rules")]
    pub reserve_rules: usize,
    /// The budget for the detector's samples, a second.
    #[serde(deserialize_with = "max_samples")]
    pub max_samples: u32,
}

impl Default for Filter {
    fn default() -> Self {
        let routes = RouteSettings::default();
        Self {
            pass_opaque: false,
            linger: DEFAULT_LINGER,
            mark_mask: routes.mark_mask,
            first_table: routes.first_table,
            rule_priority: routes.priority,
            reserve_rules: 0,
            max_samples: DEFAULT_MAX_SAMPLES,
        }
    }
}

fn linger<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let value = Value::deserialize(input)?;
    let is_valid =
        |time: &Duration| time.is_zero() || (Duration::from_secs(1)..=MAX_LINGER).contains(time);
    let expected = r#"a time from "1s" to "24h", or 0 for none"#;
    (values::duration(&value).filter(is_valid)).ok_or_else(|| values::unexpected(&value, expected))
}

fn mark_mask<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let expected = "a mask of at least two of 32 bits, such as 0x30ff";
    values::number(input, expected, |mask: &u32| mask.count_ones() >= 2)
}

fn first_table<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let expected = "a routing table from 256 to 4294900000";
    values::number(input, expected, |table| {
        (256..=4_294_900_000).contains(table)
    })
}

fn reserve_rules<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let expected = "a number of rules from 0 to 1000000";
    values::number(input, expected, |rules| *rules <= 1_000_000)
}

fn max_samples<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let expected = "a number of samples a second from 1000 to 500000";
    values::number(input, expected, |samples| {
        (1000..=500_000).contains(samples)
    })
}

fn rule_priority<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let expected = "a priority from 1 to 32000, which leaves room ahead of the main table's";
    values::number(input, expected, |priority| (1..=32000).contains(priority))
}
