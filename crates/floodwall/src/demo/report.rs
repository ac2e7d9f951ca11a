//! The demo's measurements, and their comparison with the expected results.

use floodwall_api_types::TrafficCount;
use serde::Serialize;

/// The result of the demo, as `--json` prints it.
#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub mode: Mode,
    pub rule: String,
    /// The time from sending the UPDATE until the daemon listed the rule as active.
    pub announce_ms: f64,
    /// The time from sending the withdrawal until the rule was no longer active.
    pub withdraw_ms: f64,
    pub seconds: Vec<Second>,
    /// Empty if every count was as expected.
    pub failures: Vec<String>,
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

/// The step of the scenario: before the rule, while it is announced, or after its withdrawal.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Before,
    Announced,
    Withdrawn,
}

/// One second of traffic, and the rule's counter at its end.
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
    let (mut failures, mut dropped) = (Vec::new(), 0);
    for (number, second) in (1..).zip(seconds) {
        let mut expect = |what: &str, found: u64, expected: u64| {
            if found != expected {
                failures.push(format!(
                    "second {number} had {found} {what}, not {expected}"
                ));
            }
        };
        let Second { flood, good, .. } = second;
        let announced = second.phase == Phase::Announced;
        let unfiltered = if announced { 0 } else { flood.sent };
        expect("flood packets arrive", flood.arrived, unfiltered);
        expect("good packets arrive", good.arrived, good.sent);
        if announced {
            dropped += flood.sent;
            let TrafficCount { packets, bytes } = second.counter.unwrap_or_default();
            let dropped_bytes = dropped * u64::from(flood_packet_length);
            expect("packets on the rule's counter", packets, dropped);
            expect("bytes on the rule's counter", bytes, dropped_bytes);
        }
    }
    failures
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_wrong_count_is_a_failure() {
        use Phase::*;
        let wrong_packets = "8 packets on the rule's counter, not 9";
        let wrong_bytes = "90 bytes on the rule's counter, not 900";
        for (phase, flood, good, packets, bytes, expected) in [
            (Before, 9, 2, 0, 0, ""),
            (Announced, 0, 2, 9, 900, ""),
            (Withdrawn, 9, 2, 0, 0, ""),
            (Before, 8, 2, 0, 0, "8 flood packets arrive, not 9"),
            (Announced, 1, 2, 9, 900, "1 flood packets arrive, not 0"),
            (Withdrawn, 0, 2, 0, 0, "0 flood packets arrive, not 9"),
            (Announced, 0, 1, 9, 900, "1 good packets arrive, not 2"),
            (Announced, 0, 2, 8, 900, wrong_packets),
            (Announced, 0, 2, 9, 90, wrong_bytes),
        ] {
            let counts = |sent, arrived| PacketCounts { sent, arrived };
            let second = Second {
                phase,
                flood: counts(9, flood),
                good: counts(2, good),
                counter: Some(TrafficCount { packets, bytes }),
            };
            let found = failures(&[second], 100).concat();
            assert_eq!(found.trim_start_matches("second 1 had "), expected);
        }
    }
}
