//! What the demo measured, and whether that is what should have happened.

use serde::Serialize;

use floodwall_api_types::TrafficCount;

/// The whole demo, as `--json` prints it.
#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub mode: Mode,
    pub rule: String,
    /// From sending the UPDATE until the daemon had listed the rule as active.
    pub announce_ms: f64,
    /// From sending the withdrawal until it no longer did.
    pub withdraw_ms: f64,
    pub seconds: Vec<Second>,
    /// Empty if the story held.
    pub failures: Vec<String>,
}

/// What filtered the packets.
#[derive(Serialize)]
#[serde(tag = "mode", rename_all = "lowercase")]
pub enum Mode {
    /// The XDP program, at this hook.
    Kernel { hook: String },
    /// The walk in this process, and why.
    Userspace {
        reason: String,
        missing_capabilities: Vec<&'static str>,
    },
}

/// Where the rule stands.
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
    pub flood: Tally,
    pub good: Tally,
    pub counter: Option<TrafficCount>,
}

/// One sender's packets.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Tally {
    pub sent: u64,
    pub arrived: u64,
}

impl Tally {
    /// Counts more packets.
    pub fn add(&mut self, sent: u64, arrived: u64) {
        self.sent += sent;
        self.arrived += arrived;
    }
}

impl FromIterator<Self> for Tally {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut total = Self::default();
        (parts.into_iter()).for_each(|part| total.add(part.sent, part.arrived));
        total
    }
}

/// Each way in which `seconds` differ from the story, in words.
pub fn failures(seconds: &[Second], flood_packet_length: u16) -> Vec<String> {
    let (mut failures, mut dropped) = (Vec::new(), 0);
    for (number, second) in (1..).zip(seconds) {
        let mut expect = |what: &str, found: u64, right: u64| {
            if found != right {
                failures.push(format!("second {number} had {found} {what}, not {right}"));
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
    fn every_departure_from_the_story_is_a_failure() {
        use Phase::*;
        for (phase, flood, good, packets, bytes, expected) in [
            (Before, 9, 2, 0, 0, ""),
            (Announced, 0, 2, 9, 900, ""),
            (Withdrawn, 9, 2, 0, 0, ""),
            (Before, 8, 2, 0, 0, "8 flood packets arrive, not 9"),
            (Announced, 1, 2, 9, 900, "1 flood packets arrive, not 0"),
            (Withdrawn, 0, 2, 0, 0, "0 flood packets arrive, not 9"),
            (Announced, 0, 1, 9, 900, "1 good packets arrive, not 2"),
            (
                Announced,
                0,
                2,
                8,
                900,
                "8 packets on the rule's counter, not 9",
            ),
            (
                Announced,
                0,
                2,
                9,
                90,
                "90 bytes on the rule's counter, not 900",
            ),
        ] {
            let tally = |sent, arrived| Tally { sent, arrived };
            let second = Second {
                phase,
                flood: tally(9, flood),
                good: tally(2, good),
                counter: Some(TrafficCount { packets, bytes }),
            };
            let found = failures(&[second], 100).concat();
            assert_eq!(found.trim_start_matches("second 1 had "), expected);
        }
    }
}
