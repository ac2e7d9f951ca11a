//! The request to reload the configuration, and what a reload changes.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{DetectMode, FlowChanges, MemberChanges};

/// A request to reload, and the flags of `reload`.
#[derive(Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields, expecting = "an object")]
#[schema(as = Reload)]
pub struct ReloadRequest {
    /// Only say which sessions would be reset, and which rules would change state
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

/// What a reload did, or in a dry run would do.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Reloaded)]
pub struct ReloadResult {
    #[serde(default)]
    pub dry_run: bool,
    #[schema(value_type = Vec<String>)]
    pub added: Vec<IpAddr>,
    #[schema(value_type = Vec<String>)]
    pub removed: Vec<IpAddr>,
    #[schema(value_type = Vec<String>)]
    pub reset: Vec<IpAddr>,
    pub needs_restart: Vec<String>,
    #[serde(default)]
    pub rule_changes: Vec<StateChange>,
    #[serde(default)]
    pub blackhole_changes: Vec<StateChange>,
    /// The largest change comes first.
    #[serde(default)]
    pub sent_changes: Vec<SentChange>,
    #[serde(default)]
    pub group_changes: Vec<GroupChange>,
    #[serde(default)]
    pub flow_changes: FlowChanges,
    #[serde(default)]
    pub member_changes: MemberChanges,
    /// What the new configuration does that may not be meant.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// A `[[detect]]` group that is added, removed or changed.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupChange {
    pub name: String,
    /// Null if the group is added.
    #[schema(required)]
    pub old_mode: Option<DetectMode>,
    /// Null if the group is removed.
    #[schema(required)]
    pub new_mode: Option<DetectMode>,
}

impl GroupChange {
    fn phrase(&self, dry_run: bool) -> String {
        let (verbs, rest) = match (self.old_mode, self.new_mode) {
            (_, None) => (["removed", "remove"], String::new()),
            (None, Some(new)) => (["added", "add"], format!(" in mode {new}")),
            (Some(old), Some(new)) if old == new => (["changed", "change"], String::new()),
            (Some(old), Some(new)) => (["switched", "switch"], format!(" from {old} to {new}")),
        };
        format!("{} group {}{rest}", verbs[usize::from(dry_run)], self.name)
    }
}

/// A neighbour that is sent another number of rules or blackholes after a reload.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SentChange {
    #[schema(value_type = String)]
    pub neighbor: IpAddr,
    pub old_rules: usize,
    pub new_rules: usize,
    pub old_blackholes: usize,
    pub new_blackholes: usize,
}

/// The rules or blackholes that go from one state to another. If the two states are the same, their
/// actions change.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct StateChange {
    pub old_state: String,
    /// A state, or `withdrawn`.
    pub new_state: String,
    pub count: usize,
    /// At most 100 of them.
    pub listed: Vec<ChangedRule>,
}

/// One path of a rule, or one blackhole, whose state changes.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ChangedRule {
    /// Null for a blackhole.
    #[schema(required)]
    pub id: Option<String>,
    /// The neighbour's address, or `local`.
    pub from: String,
    /// The rule as it is before the reload.
    pub rule: String,
    pub reason: String,
}

impl ReloadResult {
    /// Returns a phrase that names the neighbours that are affected, and counts the rules.
    pub fn summary(&self) -> String {
        let (verbs, none) = match self.dry_run {
            true => (["add", "remove", "reset"], "would be"),
            false => (["added", "removed", "reset"], "was"),
        };
        let lists = verbs.iter().zip([&self.added, &self.removed, &self.reset]);
        let mut phrases: Vec<_> = (lists.filter(|(_, addresses)| !addresses.is_empty()))
            .map(|(verb, addresses)| {
                let addresses = Vec::from_iter(addresses.iter().map(IpAddr::to_string));
                format!("{verb} {}", addresses.join(", "))
            })
            .collect();
        if phrases.is_empty() {
            phrases.push(format!("no neighbour {none} added, removed or reset"));
        }
        phrases.extend(self.group_changes.iter().map(|it| it.phrase(self.dry_run)));
        phrases.extend(self.flow_changes.phrases(self.dry_run));
        phrases.extend(self.member_changes.phrases(self.dry_run));
        phrases.extend(self.changes().map(|(noun, change)| change.phrase(noun)));
        if self.dry_run && self.changes().next().is_none() && self.group_changes.is_empty() {
            phrases.push("no rule would change state".into());
        }
        phrases.join("; ")
    }

    /// Returns each change of state, after the noun for what changes.
    pub fn changes(&self) -> impl Iterator<Item = (&'static str, &StateChange)> {
        let rules = self.rule_changes.iter().map(|change| ("rule", change));
        rules.chain((self.blackhole_changes.iter()).map(|change| ("blackhole", change)))
    }

    /// Returns a line that begins with `lead` for at `most` so many neighbours, and counts the rest.
    pub fn sent_lines(&self, lead: &str, most: usize) -> impl Iterator<Item = String> {
        let more = match self.sent_changes.len().saturating_sub(most) {
            0 => None,
            1 => Some("and 1 more neighbour".into()),
            count => Some(format!("and {count} more neighbours")),
        };
        let shown = self.sent_changes.iter().take(most);
        (shown.map(move |it| format!("{lead} {}: {}", it.neighbor, it.phrase()))).chain(more)
    }

    /// Returns a sentence for each change that was not applied, and then the other warnings.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        (self.needs_restart.iter())
            .map(|key| format!("the change to {key} needs a restart; the running value stays"))
            .chain(self.warnings.iter().cloned())
    }
}

impl SentChange {
    fn phrase(&self) -> String {
        let counts = [
            (self.old_rules, self.new_rules, "rules"),
            (self.old_blackholes, self.new_blackholes, "blackholes"),
        ];
        let changed = counts.into_iter().filter(|(old, new, _)| old != new);
        Vec::from_iter(changed.map(|(old, new, noun)| format!("{old} -> {new} {noun}"))).join(", ")
    }
}

impl StateChange {
    fn phrase(&self, noun: &str) -> String {
        let (count, old, new) = (self.count, &self.old_state, &self.new_state);
        let plural = if count == 1 { "" } else { "s" };
        match old == new {
            true => format!("other actions for {count} {old} {noun}{plural}"),
            false => format!("{count} {noun}{plural} from {old} to {new}"),
        }
    }
}
