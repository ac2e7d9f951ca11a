//! The demo's measurements, and their comparison with the expected results.

use floodwall_api_types::TrafficCount;
use serde::Serialize;

/// The result of the demo, as `--json` prints it.
#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub mode: Mode,
    /// The detector's rule, which the neighbour afterwards announces too.
    pub rule: String,
    #[serde(flatten)]
    pub detection: Detection,
    /// The time from the neighbour's UPDATE until the daemon listed the rule as active.
    pub announce_ms: f64,
    /// The time from sending the withdrawal until the rule was no longer active.
    pub withdraw_ms: f64,
    pub seconds: Vec<Second>,
    /// Empty if every count was as expected.
    pub failures: Vec<String>,
}

/// What the detector did about the flood.
#[derive(Serialize)]
pub struct Detection {
    pub vectors: Vec<String>,
    /// The time from the flood's start until the last of its packets that reached the server.
    pub stopped_ms: f64,
    /// The time from the flood's start until the neighbour had the rule.
    pub sent_ms: f64,
    /// The time from the flood's last packet until the neighbour no longer had the rule.
    pub lifted_ms: f64,
}

/// Where the packets were filtered.
#[derive(Serialize)]
#[serde(tag = "mode", rename_all = "lowercase")]
pub enum Mode {
    /// In the XDP program, at this hook.
    Kernel { hook: String },
    /// In this process, because the kernel could not be used.
    Userspace {
        reason: String,
        missing_capabilities: Vec<&'static str>,
    },
}

/// Whether, at the end of a second, the neighbour has yet to get the rule, has it, or had it.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Before,
    Announced,
    Withdrawn,
}

/// One second of traffic, and all that the filter has dropped by its end, while there is a rule.
#[derive(Serialize)]
pub struct Second {
    pub phase: Phase,
    pub flood: PacketCounts,
    pub good: PacketCounts,
    pub counter: Option<TrafficCount>,
}

/// The packets of one sender.
#[derive(Clone, Copy, Default, Serialize)]
pub struct PacketCounts {
    pub sent: u64,
    pub arrived: u64,
}

impl PacketCounts {
    pub fn add(&mut self, sent: u64, arrived: u64) {
        self.sent += sent;
        self.arrived += arrived;
    }
}

impl FromIterator<Self> for PacketCounts {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut total = Self::default();
        (parts.into_iter()).for_each(|part| total.add(part.sent, part.arrived));
        total
    }
}

/// Returns a message for each count in `seconds` that differs from the expected one.
pub fn failures(seconds: &[Second], flood_packet_length: u16) -> Vec<String> {
    let (mut failures, mut missing, mut had_rule) = (Vec::new(), 0, false);
    for (number, second) in (1..).zip(seconds) {
        let mut expect = |what: &str, found: u64, expected: u64| {
            if found != expected {
                failures.push(format!(
                    "second {number} had {found} {what}, not {expected}"
                ));
            }
        };
        let Second { flood, good, .. } = second;
        expect("good packets arrive", good.arrived, good.sent);
        if had_rule {
            expect("flood packets arrive", flood.arrived, 0);
        }
        missing += flood.sent.saturating_sub(flood.arrived);
        if let Some(TrafficCount { packets, bytes }) = second.counter {
            let missing_bytes = missing * u64::from(flood_packet_length);
            expect("packets on the filter's counter", packets, missing);
            expect("bytes on the filter's counter", bytes, missing_bytes);
        }
        had_rule |= second.phase == Phase::Announced;
    }
    if (seconds.iter().rfind(|it| it.flood.sent > 0)).is_some_and(|it| it.flood.arrived > 0) {
        failures.push("the flood still arrived in its last second".into());
    }
    failures
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_wrong_count_is_a_failure() {
        let second = |flood, good, packets, bytes| Second {
            phase: Phase::Announced,
            flood: PacketCounts {
                sent: 9,
                arrived: flood,
            },
            good: PacketCounts {
                sent: 2,
                arrived: good,
            },
            counter: Some(TrafficCount { packets, bytes }),
        };
        for (next, expected) in [
            (second(0, 2, 14, 1400), None),
            (
                second(1, 2, 13, 1300),
                Some("1 flood packets arrive, not 0"),
            ),
            (second(0, 1, 14, 1400), Some("1 good packets arrive, not 2")),
            (
                second(0, 2, 15, 1400),
                Some("15 packets on the filter's counter, not 14"),
            ),
            (
                second(0, 2, 14, 140),
                Some("140 bytes on the filter's counter, not 1400"),
            ),
        ] {
            let found = failures(&[second(4, 2, 5, 500), next], 100);
            let found = found
                .first()
                .map(|it| it.trim_start_matches("second 2 had "));
            assert_eq!(found, expected);
        }
        let late = failures(&[second(4, 2, 5, 500)], 100);
        assert_eq!(late, ["the flood still arrived in its last second"]);
    }
}
