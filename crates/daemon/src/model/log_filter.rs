//! Selects entries of the audit log by address, by event and by rule.

use floodwall_api_types::{LogEntry, LogEvent};
use floodwall_flowspec::{Family, Nlri, ParseOptions, Prefix};
use floodwall_rib::RuleId;
use floodwall_syntax::parse_prefix;

/// The filters that the log has an index for. The default selects every entry.
#[derive(Clone, Default)]
pub struct LogFilter {
    /// An entry must be about an address or prefix that overlaps this one, which has no offset.
    pub address: Option<Prefix>,
    /// An entry must have one of these events, if there are any.
    pub events: Vec<LogEvent>,
    /// An entry must be about a rule whose id begins with this.
    pub rule: Option<String>,
}

/// A place in a rule's history: the id of a log entry, and then 0 for that entry, or else the number
/// of a brief record that follows it.
pub type HistoryPosition = (i64, i64);

impl LogFilter {
    /// Returns the rule's id, if the filter has the whole of one.
    pub fn whole_id(&self) -> Option<&str> {
        self.rule.as_deref().filter(|id| id.len() == RuleId::LENGTH)
    }

    /// Tests an entry as its reader sees it, so that a filter reveals nothing that is hidden.
    pub fn passes(&self, entry: &LogEntry) -> bool {
        let (rule, detail) = (entry.rule.as_deref(), entry.detail.as_deref());
        let addresses = || addresses_in(&entry.actor, entry.event, rule, detail);
        let has_id = |start| (entry.rule_id.as_ref()).is_some_and(|id| id.starts_with(start));
        self.rule.as_ref().is_none_or(has_id)
            && (self.events.is_empty() || self.events.contains(&entry.event))
            && (self.address).is_none_or(|wanted| addresses().iter().any(|it| it.overlaps(&wanted)))
    }
}

/// Returns what an entry is about: a neighbour, a rule's destination and source, a blackhole or a
/// victim.
///
/// They are read from the entry's text, which is all that an earlier release has stored.
pub fn addresses_in(
    actor: &str,
    event: LogEvent,
    rule: Option<&str>,
    detail: Option<&str>,
) -> Vec<Prefix> {
    use LogEvent::{NeighborCleared, NeighborDisabled, NeighborEnabled};
    let neighbor = match event {
        NeighborCleared | NeighborDisabled | NeighborEnabled => {
            detail.and_then(|text| text.split(',').next())
        }
        _ => Some(actor),
    };
    let neighbor = neighbor.and_then(|text| text.parse().ok());
    let mut found = Vec::from_iter(neighbor.map(Prefix::host));
    let words = Vec::from_iter(rule.unwrap_or_default().split(' '));
    for (at, pair) in words.windows(2).enumerate() {
        match *pair {
            ["dst" | "src" | "blackhole", prefix] => found.extend(parse_prefix(prefix)),
            ["on", victim] if event.is_about_attack() => found.extend(parse_prefix(victim)),
            ["nlri", hex] => {
                let nlri = decode(&words[..at], hex);
                found.extend(
                    nlri.iter()
                        .flat_map(|it| [it.destination(), it.source()])
                        .flatten(),
                );
            }
            _ => {}
        }
    }
    found
}

/// Reads a match that was printed in hex, after the words that give its `family`.
fn decode(family: &[&str], hex: &str) -> Option<Nlri> {
    let family = match (family.contains(&"ipv6"), family.contains(&"vpn")) {
        (false, false) => Family::Flow4,
        (true, false) => Family::Flow6,
        (false, true) => Family::VpnFlow4,
        (true, true) => Family::VpnFlow6,
    };
    // The prefixes do not depend on which component types are declared.
    let options = ParseOptions::relaying_unknown();
    Nlri::parse_with(family, &hex::decode(hex).ok()?, &options).ok()
}
