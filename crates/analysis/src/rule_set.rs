//! The rule set that `explain` and `replay` test packets against, from a file or a daemon.

use floodwall_dialects::SourceLocation;
use floodwall_flowspec::{Actions, FlowCommunity, Nlri, Redirect, RouteTarget, Rule};
use floodwall_syntax::Vocabulary;
use serde::{Deserialize, Serialize};

/// Rules in order of precedence, and the settings that also affect a packet's verdict.
#[derive(Default)]
pub struct RuleSet {
    rules: Vec<LabeledRule>,
    /// The component types that the operator declares in the configuration.
    pub vocabulary: Vocabulary,
    /// The guard's protected traffic, which passes ahead of every rule.
    pub protected: Vec<Nlri>,
    /// Whether IPv6 packets with too many extension headers pass while there are IPv6 rules.
    pub pass_opaque: bool,
    /// Whether every interface observes (only counts), so results show what enforcing would do.
    pub observed: bool,
}

/// A rule with its origin and state.
pub struct LabeledRule {
    /// The rule.
    pub rule: Rule,
    /// The rule's origin and state.
    pub label: RuleLabel,
}

/// Where a rule is from, and its state.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "utoipa", derive(utoipa::ToSchema), schema(as = Label))]
pub struct RuleLabel {
    /// The rule's line, if it is from a file.
    #[cfg_attr(feature = "utoipa", schema(required))]
    pub line: Option<usize>,
    /// The rule's column, if several rules share that line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
    /// The rule's id, if it is from a daemon.
    #[cfg_attr(feature = "utoipa", schema(required))]
    pub id: Option<String>,
    /// A neighbour's address or `local`, if the rule is from a daemon.
    #[cfg_attr(feature = "utoipa", schema(required))]
    pub from: Option<String>,
    /// The rule's state. Only an `active` rule acts on packets.
    pub state: String,
    /// Why the rule is in that state.
    #[cfg_attr(feature = "utoipa", schema(required))]
    pub reason: Option<String>,
}

const ACTIVE: &str = "active";
const OBSERVED: &str = "observed";
const ALL_OBSERVE: &str = "every interface has mode = \"observe\"";

impl RuleLabel {
    /// Returns whether the rule acts on packets.
    pub fn is_active(&self) -> bool {
        self.state == ACTIVE
    }

    /// Returns whether the rule only counts and samples.
    pub fn is_observed(&self) -> bool {
        self.state == OBSERVED
    }

    /// Returns the rule's location in its file, or else its id.
    pub fn location(&self) -> String {
        let column = self.column;
        let location = self
            .line
            .map(|line| SourceLocation { line, column }.to_string());
        location.or_else(|| self.id.clone()).unwrap_or_default()
    }

    pub(crate) fn deactivate(&mut self, state: &str, reason: impl ToString) {
        if self.is_active() {
            (self.state, self.reason) = (state.into(), Some(reason.to_string()));
        }
    }
}

impl LabeledRule {
    /// Returns the rule's actions, if it is active.
    pub(crate) fn actions(&self) -> Option<Actions> {
        (self.label.is_active()).then(|| self.rule.attributes.resolved_actions().ok())?
    }
}

impl RuleSet {
    /// Sorts `rules`. Of active rules with the same match, the last one stays active. If rules may
    /// belong to different VRFs, call [`in_vrf`](Self::in_vrf) next.
    pub fn new(mut rules: Vec<LabeledRule>, vocabulary: Vocabulary) -> Self {
        rules.sort_by(|one, other| one.rule.nlri.cmp(&other.rule.nlri));
        for same in rules.chunk_by_mut(|one, other| one.rule.nlri == other.rule.nlri) {
            let mut active = same.iter_mut().filter(|one| one.label.is_active());
            let Some(last) = active.next_back() else {
                continue;
            };
            for earlier in active {
                let reason = format!("{} has the same match", last.label.location());
                earlier.label.deactivate("replaced", reason);
            }
        }
        Self {
            rules,
            vocabulary,
            ..Self::default()
        }
    }

    /// Keeps active only the rules for a VRF with these imports, or with `None` for no VRF.
    pub fn in_vrf(mut self, import: Option<&[RouteTarget]>) -> Self {
        for LabeledRule { rule, label } in &mut self.rules {
            let is_imported = |import: &[RouteTarget]| {
                (rule.attributes.flow_communities()).any(
                    |it| matches!(it, FlowCommunity::RouteTarget(tag) if import.contains(&tag)),
                )
            };
            let reason = match (import, rule.nlri.family().is_vpn()) {
                (None, true) => "it is a VPN rule, and no VRF was named",
                (Some(_), false) => "only VPN rules apply in a VRF",
                (Some(import), true) if !is_imported(import) => {
                    "the VRF imports none of its route targets"
                }
                _ => continue,
            };
            label.deactivate("elsewhere", reason);
        }
        self
    }

    /// Builds the set from a file's rules, for a VRF with these imports or, with `None`, for no
    /// VRF. Every redirect is assumed to have a route.
    pub fn from_file(
        import: Option<&[RouteTarget]>,
        rules: impl IntoIterator<Item = (impl Into<SourceLocation>, Rule)>,
        vocabulary: Vocabulary,
    ) -> Self {
        let labeled = rules.into_iter().map(|(location, rule)| {
            let SourceLocation { line, column } = location.into();
            let mut label = RuleLabel {
                line: Some(line),
                column,
                state: ACTIVE.into(),
                ..RuleLabel::default()
            };
            match rule
                .attributes
                .actions()
                .map(|it| why_unenforced(&rule, &it))
            {
                Err(reason) => label.deactivate("refused", reason),
                Ok(Some(reason)) => label.deactivate("unenforced", reason),
                Ok(None) => {}
            }
            LabeledRule { rule, label }
        });
        Self::new(labeled.collect(), vocabulary).in_vrf(import)
    }

    /// Returns the rules in order of precedence.
    pub fn rules(&self) -> &[LabeledRule] {
        &self.rules
    }

    /// Returns a rule's label, with the state that the daemon's rule list would show.
    pub(crate) fn display_label(&self, label: &RuleLabel) -> RuleLabel {
        let mut label = label.clone();
        if self.observed {
            label.deactivate(OBSERVED, ALL_OBSERVE);
        }
        label
    }

    /// Returns a warning if every interface only observes.
    pub fn observe_warning(&self) -> Option<String> {
        let consequence = "so every packet passes; this is what enforcing would do";
        (self.observed).then(|| format!("{ALL_OBSERVE}, {consequence}"))
    }

    pub(crate) fn text(&self, Rule { nlri, attributes }: &Rule) -> String {
        self.vocabulary.print_rule(nlri, attributes)
    }
}

fn why_unenforced(rule: &Rule, actions: &Actions) -> Option<String> {
    if actions.redirect == Some(Redirect::MissingNextHop) {
        return Some("it redirects to its next hop, and has none".into());
    }
    if rule.attributes.has_interface_set() {
        return Some("it is only for a set of interfaces, and none here is in one".into());
    }
    let code = rule.nlri.unknown_type()?;
    Some(floodwall_classifier::Unenforced::Opaque(code).to_string())
}

/// Returns whether the packet itself is redirected, and not just mirrored.
pub(crate) fn diverts(actions: &Actions) -> bool {
    match &actions.redirect {
        Some(Redirect::Ip(targets)) => targets.iter().any(|one| !one.mirror),
        other => other.is_some(),
    }
}
