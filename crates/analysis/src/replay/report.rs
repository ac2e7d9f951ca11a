//! The result of a replay.

use serde::Serialize;

use super::talkers::Talker;
use crate::rule_set::RuleLabel;

/// The counts of a replay. Bytes are IP packet lengths, taken from the IP headers.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ReplayReport {
    /// All packets.
    pub packets: u64,
    /// The bytes of all packets.
    pub bytes: u64,
    /// Packets that were not dropped.
    pub passed: u64,
    /// The bytes of the passed packets.
    pub passed_bytes: u64,
    /// Packets that were dropped, outright or by a limit.
    pub dropped: u64,
    /// The bytes of the dropped packets.
    pub dropped_bytes: u64,
    /// Dropped packets that were over a limit.
    pub limited: u64,
    /// Dropped packets that met a blackhole.
    pub blackholed: u64,
    /// Passed packets that were redirected.
    pub redirected: u64,
    /// Passed packets in which no IP header was found.
    pub not_ip: u64,
    /// Packets among `not_ip` whose link type is not supported.
    pub unknown_link: u64,
    /// IPv6 packets with too many extension headers to follow.
    pub opaque: u64,
    /// Packets that the snap length cut before a field that rules test.
    pub cut_short: u64,
    /// The capture's duration.
    pub seconds: f64,
    /// The counts of each rule, in order of precedence.
    pub rules: Vec<RuleCount>,
    /// The sources with the most passed packets.
    pub top_talkers: Vec<Talker>,
}

/// The counts of one rule.
#[derive(Clone, Debug, Serialize)]
pub struct RuleCount {
    /// The rule's text.
    pub rule: String,
    /// Where the rule is from, and its state.
    #[serde(flatten)]
    pub label: RuleLabel,
    /// Packets that the rule applied to.
    pub packets: u64,
    /// The bytes of those packets.
    pub bytes: u64,
    /// Packets that the rule dropped, outright or by its limit.
    pub dropped: u64,
    /// The bytes of the dropped packets.
    pub dropped_bytes: u64,
}

impl ReplayReport {
    /// Returns the reasons why the counts may differ from those of a filter on the real link.
    pub fn warnings(&self) -> Vec<String> {
        let unknown = "are from a kind of link that cannot be read, and count as passed";
        let cut =
            "were saved without all the fields that rules test: capture with a longer snap length";
        let causes = [(self.unknown_link, unknown), (self.cut_short, cut)];
        (causes.iter().filter(|(count, _)| *count > 0))
            .map(|(count, cause)| format!("{count} of the packets {cause}"))
            .collect()
    }
}
