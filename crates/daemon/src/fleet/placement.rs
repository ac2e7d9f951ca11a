//! Says from the table where a rule is in force, and why it is not on the other members.

use std::net::Ipv4Addr;
use std::sync::Arc;

use floodwall_api_types::{FleetRule, Member, MemberState, MemberSummary, MissingOn};
use floodwall_flowspec::{Actions, FlowCommunity, Nlri, RuleAttributes};
use floodwall_rib::RuleId;
use floodwall_syntax::{Vocabulary, print_actions};
use smallvec::SmallVec;

use super::report::Report;
use super::table::{Entry, MemberId, MemberRecord, Table, position};
use crate::engine::RuleStatus;

/// Where a rule is in force, as far as the members' reports show.
pub struct Placement {
    pub rule: FleetRule,
    /// The members that lack a rule which is in use on this daemon. Its export may tell why.
    pub not_received: Vec<NotReceived>,
    /// Whether the rule was added on this daemon, so that no member can get it from elsewhere.
    pub is_local: bool,
}

/// A member that has not received a rule.
pub struct NotReceived {
    /// Its place in the rule's `missing`.
    pub at: usize,
    pub router_id: Ipv4Addr,
}

impl MemberRecord {
    /// Returns the summary while the member's rules are known.
    fn current(&self) -> Option<&MemberSummary> {
        (self.summary.as_ref()).filter(|_| self.state == MemberState::Current)
    }

    fn entry<'a>(&self, entries: &'a [Entry]) -> Option<&'a Entry> {
        position(entries, self.id).ok().map(|at| &entries[at])
    }
}

impl Report {
    /// Whether the member enforces the rule wherever `wanted` applies, and to the same effect.
    fn is_in_force(&self, nlri: &Nlri, wanted: &RuleAttributes) -> bool {
        let actions = |of: &RuleAttributes| {
            let sample = false;
            (of.resolved_actions()).map(|actions| Actions { sample, ..actions })
        };
        let own = &self.attributes;
        let acts_alike = || actions(own) == actions(wanted) && applies_as_widely(nlri, own, wanted);
        self.problem.is_none() && (own == wanted || acts_alike())
    }

    fn why_not_in_force(&self) -> String {
        self.problem.clone().unwrap_or_else(|| {
            let kind = if self.is_local { "local " } else { "" };
            let actions = print_actions(&self.attributes);
            format!("its {kind}rule with this match has other actions: {actions}")
        })
    }
}

impl Table {
    /// Describes each member. `missing` is zero for those that are current.
    pub fn members(&self) -> Vec<(MemberId, Member)> {
        Vec::from_iter(self.members.iter().map(|member| {
            let current = member.current();
            let described = Member {
                name: member.name.clone(),
                url: member.url.clone(),
                reachable: member.is_reachable,
                state: member.state,
                since: member.since.to_string(),
                reason: member.reason.clone(),
                version: member.version.clone(),
                interfaces: member.summary.as_ref().map(|it| it.interfaces),
                active: current.map(|_| member.active),
                missing: current.map(|_| 0),
                dropped: current.and_then(|it| it.dropped),
            };
            (member.id, described)
        }))
    }

    /// Calls `visit` with each of our rules and each current member that should have it, and does not.
    ///
    /// With `only`, it looks at the member with that name alone.
    pub fn find_lacking(
        &self,
        rules: &[RuleStatus],
        only: Option<&str>,
        mut visit: impl FnMut(&RuleStatus, MemberId),
    ) {
        let current = self.chosen(only).filter(|it| it.current().is_some());
        let mut ids = Vec::from_iter(current.map(|member| member.id));
        ids.sort_unstable();
        for own in rules {
            let mut entries = self.entries(&own.nlri).iter().peekable();
            // Most members share a rule's report, so each report is judged once.
            let mut verdicts = SmallVec::<[(&Arc<Report>, bool); 4]>::new();
            let mut is_in_force = |report| {
                let known = verdicts.iter().find(|it| Arc::ptr_eq(it.0, report));
                known.map(|it| it.1).unwrap_or_else(|| {
                    let verdict = report.is_in_force(&own.nlri, &own.path.attributes().rule);
                    verdicts.push((report, verdict));
                    verdict
                })
            };
            for &id in &ids {
                while entries.next_if(|entry| entry.member < id).is_some() {}
                let entry = entries.next_if(|entry| entry.member == id);
                if is_expected(own, entry) && !entry.is_some_and(|it| is_in_force(&it.report)) {
                    visit(own, id);
                }
            }
        }
    }

    /// Returns the rules that some current member has, or `only` the one with this name.
    pub fn keys(&self, only: Option<&str>) -> Vec<Nlri> {
        let members = Vec::from_iter(self.chosen(only).filter(|it| it.current().is_some()));
        let rules = (self.rules.iter())
            .filter(|(_, entries)| members.iter().any(|it| it.entry(entries).is_some()));
        rules.map(|(nlri, _)| nlri.clone()).collect()
    }

    /// Says where a rule is in force among all members, or `only` on one.
    ///
    /// `own` is this daemon's rule with the match. The result is `None` if nobody has one.
    pub fn place(
        &self,
        (nlri, own): (&Nlri, Option<&RuleStatus>),
        only: Option<&str>,
        vocabulary: &Vocabulary,
    ) -> Option<Placement> {
        let entries = self.entries(nlri);
        let wanted = match own {
            Some(own) => &own.path.attributes().rule,
            None => {
                let members = self.chosen(only).filter(|it| it.current().is_some());
                let reports = members.filter_map(|it| Some(&it.entry(entries)?.report));
                &reports.min_by_key(|it| it.problem.is_some())?.attributes
            }
        };
        let (mut rule, mut not_received) = (unplaced(nlri, wanted, vocabulary), Vec::new());
        rule.state = own.map(|own| own.state.to_string());
        for member in self.chosen(only) {
            let entry = member.entry(entries);
            let (reason, known) = match (member.current(), entry) {
                (None, _) => (format!("the member is {}", member.state), false),
                (Some(summary), Some(entry)) if entry.report.is_in_force(nlri, wanted) => {
                    add_active(&mut rule, &member.name, summary, entry);
                    continue;
                }
                (Some(_), Some(entry)) => (entry.report.why_not_in_force(), true),
                (Some(summary), None) => {
                    if own.is_some_and(|own| own.is_in_use) {
                        let (at, router_id) = (rule.missing.len(), summary.router_id);
                        not_received.push(NotReceived { at, router_id });
                    }
                    (why_absent(own, summary), true)
                }
            };
            let member = member.name.clone();
            (rule.missing).push(MissingOn {
                member,
                reason,
                known,
                expected: own.is_some_and(|own| is_expected(own, entry)),
            });
        }
        let is_local = own.is_some_and(|own| own.path.neighbor().is_none());
        Some(Placement {
            rule,
            not_received,
            is_local,
        })
    }

    fn chosen<'a>(&'a self, only: Option<&'a str>) -> impl Iterator<Item = &'a MemberRecord> {
        (self.members.iter()).filter(move |it| only.is_none_or(|name| it.name == name))
    }

    fn entries(&self, nlri: &Nlri) -> &[Entry] {
        self.rules.get(nlri).map_or(&[], |entries| entries)
    }
}

/// Whether a member should have our rule. One that is for some neighbours is meant only where it went.
fn is_expected(own: &RuleStatus, entry: Option<&Entry>) -> bool {
    own.is_in_use && (own.path.to().is_empty() || entry.is_some())
}

/// Whether a rule with the attributes `own` is on the interfaces and in the VRFs that `wanted` is for.
fn applies_as_widely(nlri: &Nlri, own: &RuleAttributes, wanted: &RuleAttributes) -> bool {
    let has_sets = (wanted.interface_sets()).all(|set| own.interface_sets().any(|it| it == set));
    let has_targets = (wanted.flow_communities())
        .filter(|it| nlri.family().is_vpn() && matches!(it, FlowCommunity::RouteTarget(_)))
        .all(|target| own.flow_communities().any(|it| it == target));
    has_targets && (!own.has_interface_set() || wanted.has_interface_set() && has_sets)
}

fn unplaced(nlri: &Nlri, attributes: &RuleAttributes, vocabulary: &Vocabulary) -> FleetRule {
    FleetRule {
        id: RuleId::of(nlri).to_string(),
        record: vocabulary.record(nlri, attributes),
        state: None,
        active: Vec::new(),
        unfiltered: Vec::new(),
        missing: Vec::new(),
        packets: 0,
        bytes: 0,
        matched: Default::default(),
        dropped: Default::default(),
    }
}

fn add_active(rule: &mut FleetRule, name: &str, summary: &MemberSummary, entry: &Entry) {
    rule.active.push(name.into());
    (rule.unfiltered).extend((summary.interfaces == 0).then(|| name.into()));
    let Some(traffic) = &entry.traffic else {
        return;
    };
    for (sum, part) in [
        (&mut rule.packets, traffic.packets),
        (&mut rule.bytes, traffic.bytes),
        (&mut rule.matched.packets, traffic.matched.packets),
        (&mut rule.matched.bits, traffic.matched.bits),
        (&mut rule.dropped.packets, traffic.dropped.packets),
        (&mut rule.dropped.bits, traffic.dropped.bits),
    ] {
        *sum = sum.saturating_add(part);
    }
}

fn why_absent(own: Option<&RuleStatus>, summary: &MemberSummary) -> String {
    match own.filter(|own| !own.is_in_use) {
        Some(own) => format!("not sent: the rule is {} here", own.state),
        None if summary.sessions == 0 => "not received: the member has no BGP session up".into(),
        None => "not received".into(),
    }
}
