//! Compares the rules before and after a reload, and says which changed state and why.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;

use floodwall_api_types::{ChangedRule, SentChange, StateChange};
use floodwall_flowspec::{Nlri, Prefix};
use floodwall_rib::PathState::{self, Active, Backup, Observed, Unenforced};
use floodwall_rib::{Path, Rib, RuleId, RuleRef};
use floodwall_syntax::Vocabulary;

use crate::config::Config;
use crate::enforcer::FilterView;

/// The most rules to list for each pair of states. The rest are only counted.
const MAX_LISTED: usize = 100;

/// A RIB, and what the filter does with its best paths.
#[derive(Clone, Copy)]
pub(super) struct Table<'a>(pub &'a Rib, pub &'a FilterView);

/// What a reload does to the rules, the blackholes and the sessions.
pub struct ReloadEffects {
    pub rules: Vec<StateChange>,
    pub blackholes: Vec<StateChange>,
    /// The neighbours that lose their sessions to a lower `max-routes`.
    pub over_limit: Vec<IpAddr>,
    /// What changes at the neighbours, or `None` if that is not counted.
    pub sent: Option<Vec<SentChange>>,
}

/// The changes so far, by the old state and the new. `None` is withdrawn.
#[derive(Default)]
struct Tally(BTreeMap<(u8, Option<u8>), StateChange>);

/// A path, and its state as a listing shows it.
type ListedPath<'a> = (&'a Path, PathState);

impl ReloadEffects {
    /// Compares two tables, of which the second came from the first by a reload to `config`.
    pub(super) fn between(tables: [Table; 2], config: &Config, over_limit: Vec<IpAddr>) -> Self {
        Self {
            rules: compare_rules(tables, config),
            blackholes: compare_blackholes(tables),
            over_limit,
            sent: None,
        }
    }
}

fn compare_rules([before, after]: [Table; 2], config: &Config) -> Vec<StateChange> {
    let (mut tally, vocabulary) = (Tally::default(), config.vocabulary());
    // A reload adds no rule, and each rule keeps its index.
    for index in 0..before.0.index_bound() {
        let [old, new] = [before, after].map(|table| table.0.rule_refs(index..index + 1).next());
        let Some(old) = old else { continue };
        for was in before.paths(&old) {
            let mut paths = new.iter().flat_map(|rule| after.paths(rule));
            let now = paths.find(|(path, _)| source(path) == source(was.0));
            if now.is_some_and(|now| is_unchanged(was, now)) {
                continue;
            }
            tally.add(was.1, now.map(|(_, state)| state), || ChangedRule {
                id: Some(RuleId::of(old.nlri).to_string()),
                from: source(was.0).map_or("local".into(), |address| address.to_string()),
                rule: vocabulary.print_rule(old.nlri, &was.0.attributes().rule),
                reason: match now {
                    Some(now) => explain(old.nlri, (before, was), (after, now), &vocabulary),
                    None => why_withdrawn(source(was.0), config).into(),
                },
            });
        }
    }
    tally.0.into_values().collect()
}

fn source(path: &Path) -> Option<IpAddr> {
    path.neighbor().map(|neighbor| neighbor.address)
}

fn is_unchanged((old, was): ListedPath, (new, now): ListedPath) -> bool {
    let (old, new) = (&old.attributes().rule, &new.attributes().rule);
    let acts_alike = || std::ptr::eq(old, new) || old.resolved_actions() == new.resolved_actions();
    was == now && (!now.is_counted() || acts_alike())
}

fn explain(
    nlri: &Nlri,
    (before, (old, was)): (Table, ListedPath),
    (after, (new, now)): (Table, ListedPath),
    vocabulary: &Vocabulary,
) -> String {
    match (was, now) {
        _ if was == now => {
            let rule = vocabulary.print_rule(nlri, &new.attributes().rule);
            format!("it becomes {rule}")
        }
        (_, Observed) if new.is_observed() && !old.is_observed() => {
            "its neighbour has mode = \"observe\"".into()
        }
        (Active, Observed) => "every interface has mode = \"observe\"".into(),
        (Observed, Active) if old.is_observed() => "its neighbour's rules are enforced".into(),
        (Observed, Active) => "an interface enforces rules".into(),
        (Backup, Active | Observed) => "no other path is better any more".into(),
        (_, Active | Observed) => former(was, before.reason(nlri, old)),
        _ => after.reason(nlri, new),
    }
}

/// Words a reason that the reload removes.
fn former(state: PathState, reason: String) -> String {
    format!("until the reload it was {state}: {reason}")
}

fn why_withdrawn(source: Option<IpAddr>, config: &Config) -> &'static str {
    match (config.neighbors.iter()).any(|neighbor| Some(neighbor.address) == source) {
        true => "its neighbour's session ends, so it must be announced again",
        false => "its neighbour is removed",
    }
}

fn compare_blackholes([before, after]: [Table; 2]) -> Vec<StateChange> {
    let mut tally = Tally::default();
    for prefix in before.0.blackholes().prefixes() {
        let (Some(was), now) = (
            before.blackhole_state(prefix),
            after.blackhole_state(prefix),
        ) else {
            continue;
        };
        if now == Some(was) {
            continue;
        }
        let [old, new] = [before, after].map(|table| table.0.blackholes().holds(prefix));
        let refusal = |holds: &[floodwall_rib::BlackholeHold]| {
            let first = holds.iter().find_map(|hold| hold.refusal.as_ref());
            first.map(ToString::to_string).unwrap_or_default()
        };
        tally.add(was, now, || ChangedRule {
            id: None,
            from: (old.first().map(|hold| hold.holder.source.to_string())).unwrap_or_default(),
            rule: format!("blackhole {prefix}"),
            reason: match (was, now) {
                (_, None) => {
                    "its neighbour's route no longer counts as a blackhole, or its session ends"
                        .into()
                }
                (_, Some(PathState::Refused)) => refusal(new),
                (PathState::Refused, _) => former(was, refusal(old)),
                (_, Some(Observed)) => "every interface has mode = \"observe\"".into(),
                _ => "an interface enforces rules".into(),
            },
        });
    }
    tally.0.into_values().collect()
}

impl Table<'_> {
    fn paths<'a>(self, rule: &RuleRef<'a>) -> impl Iterator<Item = ListedPath<'a>> {
        rule.paths().map(move |(path, state)| match state {
            Active | Observed if self.1.why_unenforced(rule.nlri, path).is_some() => {
                (path, Unenforced)
            }
            Active if self.1.only_observes => (path, Observed),
            _ => (path, state),
        })
    }

    /// Returns the reason that a listing gives for a path.
    fn reason(self, nlri: &Nlri, path: &Path) -> String {
        let unenforced =
            (self.1.why_unenforced(nlri, path)).map(|why| why.explain(&self.0.settings().declared));
        let reason = self.0.snapshot(nlri).and_then(|snapshot| {
            let mut statuses =
                (snapshot.statuses(unenforced.as_ref().map(|why| why as &dyn Display))).into_iter();
            statuses
                .find(|(other, _)| source(other) == source(path))?
                .1
                .reason
        });
        reason.unwrap_or_default()
    }

    fn blackhole_state(self, prefix: Prefix) -> Option<PathState> {
        let blackholes = self.0.blackholes();
        match blackholes.is_in_effect(prefix) {
            true => Some(if self.1.only_observes {
                Observed
            } else {
                Active
            }),
            false => (!blackholes.holds(prefix).is_empty()).then_some(PathState::Refused),
        }
    }
}

impl Tally {
    /// Counts a change. `describe` is called only if the change is listed.
    fn add(
        &mut self,
        was: PathState,
        now: Option<PathState>,
        describe: impl FnOnce() -> ChangedRule,
    ) {
        let key = (was as u8, now.map(|state| state as u8));
        let change = self.0.entry(key).or_insert_with(|| StateChange {
            old_state: was.to_string(),
            new_state: now.map_or("withdrawn".into(), |state| state.to_string()),
            count: 0,
            listed: Vec::new(),
        });
        change.count += 1;
        (change.listed).extend((change.count <= MAX_LISTED).then(describe));
    }
}
