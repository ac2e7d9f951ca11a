//! The rule set that `explain` and `replay` test packets against, from a file or a daemon.

use floodwall_dialects::SourceLocation;
use floodwall_flowspec::{
    Actions, FlowCommunity, InterfaceGroups, Nlri, Prefix, Redirect, RouteTarget, Rule,
};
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
    /// The blackholes, which drop ahead of every rule but the guard.
    pub blackholes: Vec<Prefix>,
    /// Whether IPv6 packets with too many extension headers pass while there are IPv6 rules.
    pub pass_opaque: bool,
    /// Whether every interface observes (only counts), so results show what enforcing would do.
    pub observed: bool,
    /// Whether the same holds for the one interface that the packets arrive on.
    pub interface_observes: bool,
}

/// Where packets arrive. The default is outside any VRF, on a host with no interface groups.
#[derive(Default)]
pub struct Ingress {
    /// The route targets that the packets' VRF imports, if they are in one.
    pub import: Option<Vec<RouteTarget>>,
    /// The groups of all the host's interfaces.
    pub host: InterfaceGroups,
    /// The groups of the packets' interface, if that is known.
    pub interface: Option<InterfaceGroups>,
    /// Whether that interface observes (only counts).
    pub observes: bool,
}

impl Ingress {
    /// Returns the state of a rule that does not apply to these packets, and the reason.
    fn why_not(&self, rule: &Rule) -> Option<(&'static str, &'static str)> {
        if let Some(reason) = self.host.why_unenforced(&rule.attributes) {
            return Some(("unenforced", reason));
        }
        let is_imported = |import: &[RouteTarget]| {
            (rule.attributes.flow_communities())
                .any(|it| matches!(it, FlowCommunity::RouteTarget(tag) if import.contains(&tag)))
        };
        let reason = match (&self.import, rule.nlri.family().is_vpn(), &self.interface) {
            (None, true, None) => "it is a VPN rule, and no VRF was named",
            (None, true, Some(_)) => "it is a VPN rule, and the interface is in no VRF",
            (Some(_), false, _) => "only VPN rules apply in a VRF",
            (Some(import), true, _) if !is_imported(import) => {
                "the VRF imports none of its route targets"
            }
            (_, _, None) if rule.attributes.has_interface_set() => {
                "it is only for a set of interfaces, and no interface was named"
            }
            (_, _, Some(interface)) if !interface.is_selected_by(&rule.attributes) => {
                "the interface is in none of its interface sets"
            }
            _ => return None,
        };
        Some(("elsewhere", reason))
    }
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
    /// Whether a restricted explanation leaves the rule out.
    #[serde(skip)]
    pub is_hidden: bool,
}

const ACTIVE: &str = "active";
const OBSERVED: &str = "observed";
const ALL_OBSERVE: &str = "every interface has mode = \"observe\"";
const ONE_OBSERVES: &str = "the interface has mode = \"observe\"";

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
    /// apply in different places, call [`arriving_at`](Self::arriving_at) next.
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

    /// Keeps only the rules and blackholes that apply to the packets at `ingress` at work.
    pub fn arriving_at(mut self, ingress: &Ingress) -> Self {
        for LabeledRule { rule, label } in &mut self.rules {
            if let Some((state, reason)) = ingress.why_not(rule) {
                label.deactivate(state, reason);
            }
        }
        self.interface_observes = ingress.observes;
        if ingress.import.is_some() {
            self.blackholes.clear();
        }
        self
    }

    /// Builds the set from a file's rules, for packets at `ingress` or else at the default one.
    /// Every redirect is assumed to have a route.
    pub fn from_file(
        ingress: Option<&Ingress>,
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
        Self::new(labeled.collect(), vocabulary).arriving_at(ingress.unwrap_or(&Ingress::default()))
    }

    /// Returns the rules in order of precedence.
    pub fn rules(&self) -> &[LabeledRule] {
        &self.rules
    }

    /// Returns a rule's label, with the state that the daemon's rule list would show.
    pub(crate) fn display_label(&self, label: &RuleLabel) -> RuleLabel {
        let mut label = label.clone();
        if let Some(reason) = self.why_observed() {
            label.deactivate(OBSERVED, reason);
        }
        label
    }

    /// Returns why the packets are only counted, if they are.
    pub fn why_observed(&self) -> Option<&'static str> {
        (self.observed.then_some(ALL_OBSERVE)).or(self.interface_observes.then_some(ONE_OBSERVES))
    }

    /// Returns a warning if the packets are only counted.
    pub fn observe_warning(&self) -> Option<String> {
        let consequence = "so every packet passes; this is what enforcing would do";
        (self.why_observed()).map(|reason| format!("{reason}, {consequence}"))
    }

    pub(crate) fn text(&self, Rule { nlri, attributes }: &Rule) -> String {
        self.vocabulary.print_rule(nlri, attributes)
    }
}

fn why_unenforced(rule: &Rule, actions: &Actions) -> Option<String> {
    if actions.redirect == Some(Redirect::MissingNextHop) {
        return Some("it redirects to its next hop, and has none".into());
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
