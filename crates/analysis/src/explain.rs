//! Explains what a rule set does with one packet, and why.

use floodwall_flowspec::reference::{ReferenceMatcher, matches_with};
use floodwall_flowspec::{
    Actions, Component, ExtendedCommunity, Flow, FlowCommunity, Packet, Redirect, RuleAttributes,
    Transport,
};
use floodwall_syntax::{DescribedPacket, print_packet};
use serde::{Deserialize, Serialize};

use crate::check::{Dependence, dependence};
use crate::rule_set::{LabeledRule, RuleLabel, RuleSet, diverts};

/// Without this limit, a table of rules that differ only in their address would be listed whole.
pub(crate) const MAX_NEAR_MISSES: usize = 20;
/// The verdicts, in the order in which they are listed.
const VERDICTS: [&str; 4] = ["drop", "redirect", "limit", "pass"];

/// What the rules do with one packet.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "utoipa", derive(utoipa::ToSchema))]
pub struct Explanation {
    /// The packet as it was parsed.
    pub packet: String,
    /// `pass`, `drop`, `limit` or `redirect`.
    pub verdict: String,
    /// The fields that were left out, and whose values can change the actions. The other results
    /// are for the assumed values in `packet`.
    #[serde(default)]
    #[cfg_attr(feature = "utoipa", schema(required))]
    pub depends_on: Vec<String>,
    /// The verdicts that other values of those fields can give, with `verdict`. It is empty if there
    /// are too many rules to tell, and `depends_on` may then name fields that do not matter.
    #[serde(default)]
    #[cfg_attr(feature = "utoipa", schema(required))]
    pub possible_verdicts: Vec<String>,
    /// Whether the interface, or every one, only observes, so that the verdict is what enforcing would do.
    pub observed: bool,
    /// The combined actions of the rules that apply, in rule text.
    pub actions: String,
    /// The guard's protected match that lets the packet pass ahead of every rule.
    #[cfg_attr(feature = "utoipa", schema(required))]
    pub protected: Option<String>,
    /// The blackhole that drops the packet ahead of every rule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blackhole: Option<String>,
    /// Whether the guard, or a rule that the caller may not see, affected the verdict.
    #[serde(default)]
    pub others: bool,
    /// The active rules that match, in order.
    pub rules: Vec<ExplainedRule>,
    /// The rules that match but are not active.
    pub inactive: Vec<ExplainedRule>,
    /// Rules in which exactly one component fails. Those that fail on an address come last.
    pub near_misses: Vec<ExplainedRule>,
    /// How many more near misses there are.
    pub more_near_misses: usize,
    /// Whether the daemon has too many rules to look at all those for other addresses, so that there
    /// may be further near misses on an address.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub near_misses_partial: bool,
    /// Warnings that the result may not be what the caller meant.
    pub warnings: Vec<String>,
}

/// A rule that matches the packet, or nearly does.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "utoipa", derive(utoipa::ToSchema), schema(as = Mention))]
pub struct ExplainedRule {
    /// The rule's text.
    pub rule: String,
    /// Where the rule is from, and its state.
    #[serde(flatten)]
    pub label: RuleLabel,
    /// In `rules`: `continues`, `decides` or `unreached`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// In `near_misses`: the component that does not match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed: Option<String>,
}

pub(crate) enum MatchResult {
    Match,
    AddressFails(&'static str),
    ComponentFails(Component),
    Miss,
}

impl RuleSet {
    /// Tests a packet against every rule.
    pub fn explain(&self, described: &DescribedPacket) -> Explanation {
        self.explanation(described, false)
    }

    /// Like [`explain`](Self::explain), but hides the guard and the rules that are labelled as
    /// hidden. The verdict and the actions still come from all rules.
    pub fn explain_restricted(&self, described: &DescribedPacket) -> Explanation {
        self.explanation(described, true)
    }

    fn explanation(&self, described: &DescribedPacket, is_restricted: bool) -> Explanation {
        let is_shown = |entry: &LabeledRule| !(is_restricted && entry.label.is_hidden);
        let DescribedPacket {
            packet, declared, ..
        } = described;
        let describe = |entry: &LabeledRule, role: Option<&str>, failed| ExplainedRule {
            rule: self.text(&entry.rule),
            label: self.display_label(&entry.label),
            role: role.map(String::from),
            failed,
        };
        let (mut table, mut active, mut inactive) =
            (ReferenceMatcher::default(), Vec::new(), Vec::new());
        let (mut near, mut other_address) = (Vec::new(), Vec::new());
        for entry in self.rules() {
            match try_match(entry.rule.nlri.to_flow(), described) {
                MatchResult::Match => match entry.actions() {
                    Some(actions) => {
                        active.push((entry, actions.continues && !actions.drop));
                        table.insert(entry.rule.nlri.clone(), actions);
                    }
                    None if is_shown(entry) => inactive.push(describe(entry, None, None)),
                    None => {}
                },
                _ if !is_shown(entry) => {}
                MatchResult::AddressFails(name) => other_address.push((entry, name.to_owned())),
                MatchResult::ComponentFails(failed) => near.push((entry, self.name_of(failed))),
                MatchResult::Miss => {}
            }
        }
        let protected =
            (self.protected.iter()).find(|nlri| matches_with(&nlri.to_flow(), packet, declared));
        let blackhole = (self.blackholes.iter())
            .filter(|prefix| protected.is_none() && prefix.contains(packet.destination))
            .max_by_key(|prefix| prefix.length());
        let outcome = match protected.is_some() || blackhole.is_some() {
            true => Default::default(),
            false => table.evaluate_with(packet, declared),
        };
        let mut actions = table.combined_actions(&outcome);
        actions.drop |= blackhole.is_some();
        let hides_guard = protected.is_some() && is_restricted;
        let mut applied = active.iter().take(outcome.rules.len());
        let rules = (active.iter().enumerate())
            .filter(|(_, (entry, _))| is_shown(entry))
            .map(|(at, &(entry, continues))| {
                let role = match (at < outcome.rules.len(), continues) {
                    (true, true) => "continues",
                    (true, false) => "decides",
                    (false, _) => "unreached",
                };
                describe(entry, Some(role), None)
            });
        near.append(&mut other_address);
        let no_header = lacks_header(packet).then(|| {
            "with no ports or ICMP type, the packet's transport header is taken to be cut short, and no test of it holds".into()
        });
        let Dependence { fields, outcomes } = self.dependence(described, is_restricted);
        // With hidden rules, the outcomes need not include the true actions.
        let is_possible = |name: &&str| {
            let others = outcomes.iter().flatten().filter(|_| !fields.is_empty());
            (outcomes.is_some() || fields.is_empty())
                && others.chain([&actions]).any(|it| verdict(it) == *name)
        };
        let possible_verdicts = VERDICTS.into_iter().filter(is_possible);
        Explanation {
            packet: print_packet(packet),
            verdict: verdict(&actions).into(),
            possible_verdicts: possible_verdicts.map(String::from).collect(),
            depends_on: fields,
            observed: self.why_observed().is_some(),
            actions: print_actions(&actions),
            protected: (protected.filter(|_| !hides_guard))
                .map(|nlri| self.vocabulary.print_match(nlri)),
            blackhole: blackhole.map(ToString::to_string),
            others: hides_guard || applied.any(|(entry, _)| !is_shown(entry)),
            rules: rules.collect(),
            inactive,
            more_near_misses: near.len().saturating_sub(MAX_NEAR_MISSES),
            near_misses_partial: false,
            near_misses: (near.into_iter().take(MAX_NEAR_MISSES))
                .map(|(entry, failed)| describe(entry, None, Some(failed)))
                .collect(),
            warnings: Vec::from_iter(
                no_header
                    .into_iter()
                    .chain(described.assumptions.clone())
                    .chain(self.observe_warning()),
            ),
        }
    }

    /// A restricted result ignores the guard, the blackholes and the hidden rules, as it would
    /// otherwise reveal what they test.
    fn dependence(&self, described: &DescribedPacket, is_restricted: bool) -> Dependence {
        let destination = described.packet.destination;
        let is_blackholed = (self.blackholes.iter()).any(|prefix| prefix.contains(destination));
        let guard = self.protected.iter().filter(|_| !is_restricted);
        let shown = (self.rules().iter()).filter(|it| !(is_restricted && it.label.is_hidden));
        let rules = shown.filter_map(|entry| Some((&entry.rule.nlri, entry.actions()?)));
        let mut steps = Vec::from_iter(guard.map(|nlri| (Some(nlri), Actions::default())));
        if is_blackholed && !is_restricted {
            let drop = Actions {
                drop: true,
                ..Actions::default()
            };
            steps.push((None, drop));
        }
        steps.extend(rules.map(|(nlri, actions)| (Some(nlri), actions)));
        dependence(described, &steps, &self.vocabulary.declared)
    }

    fn name_of(&self, component: Component) -> String {
        let mut declared = self.vocabulary.declared.iter();
        let found = declared.find(|one| Component::Declared(one.code) == component);
        found.map_or_else(|| component.to_string(), |one| one.name.clone())
    }
}

/// Returns whether a packet that should have ports or an ICMP type has none.
pub(crate) fn lacks_header(packet: &Packet) -> bool {
    let icmp = Transport::icmp_protocol(packet.version());
    packet.transport.is_none()
        && !packet.fragment.is_later()
        && (packet.protocol).is_none_or(|one| [Transport::TCP, Transport::UDP, icmp].contains(&one))
}

pub(crate) fn try_match(
    flow: Flow,
    DescribedPacket {
        packet, declared, ..
    }: &DescribedPacket,
) -> MatchResult {
    if flow.version != packet.version() || !flow.opaque.is_empty() {
        return MatchResult::Miss;
    }
    let addresses = [
        ("dst", flow.destination, packet.destination),
        ("src", flow.source, packet.source),
    ];
    let addresses = (addresses.into_iter())
        .filter(|(_, prefix, address)| prefix.is_some_and(|prefix| !prefix.contains(*address)))
        .map(|(name, ..)| MatchResult::AddressFails(name));
    let others = (flow.components.into_iter()).filter_map(|(component, terms)| {
        let mut alone = Flow::new(packet.version());
        alone.components.insert(component, terms);
        (!matches_with(&alone, packet, declared)).then_some(MatchResult::ComponentFails(component))
    });
    let mut failures = addresses.chain(others);
    match (failures.next(), failures.next()) {
        (None, _) => MatchResult::Match,
        (Some(only), None) => only,
        _ => MatchResult::Miss,
    }
}

/// Returns whether a rule passes its tests of all the fields that the packet's description gives.
pub(crate) fn may_match(mut flow: Flow, described: &DescribedPacket) -> bool {
    flow.source = flow.source.filter(|_| described.has_source);
    (flow.components).retain(|component, _| described.given.contains(component));
    matches_with(&flow, &described.packet, &described.declared)
}

fn verdict(actions: &Actions) -> &'static str {
    if actions.drop {
        "drop"
    } else if diverts(actions) {
        "redirect"
    } else if actions.byte_rate.or(actions.packet_rate).is_some() {
        "limit"
    } else {
        "pass"
    }
}

fn print_actions(actions: &Actions) -> String {
    let mut meanings = Vec::new();
    if actions.drop {
        meanings.push(FlowCommunity::ByteRate(0.0));
    } else {
        meanings.extend(actions.byte_rate.map(FlowCommunity::ByteRate));
        meanings.extend(actions.packet_rate.map(FlowCommunity::PacketRate));
        meanings.extend(actions.mark.map(FlowCommunity::Mark));
        match &actions.redirect {
            Some(Redirect::Vrf(target)) => meanings.push(FlowCommunity::RedirectVrf(*target)),
            Some(Redirect::Ip(to)) => {
                meanings.extend(to.iter().copied().map(FlowCommunity::RedirectIp))
            }
            Some(Redirect::MissingNextHop) | None => {}
        }
    }
    meanings.extend(actions.sample.then_some(FlowCommunity::Traffic {
        sample: true,
        continues: false,
    }));
    floodwall_syntax::print_actions(&RuleAttributes {
        extended_communities: meanings.into_iter().map(ExtendedCommunity::from).collect(),
        ..RuleAttributes::default()
    })
}
