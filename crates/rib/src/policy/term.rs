//! A policy term: its conditions, its edits and its decision.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{ComponentSet, Family, Nlri, Prefix, RuleAttributes};

use super::action::is_action;
use super::{ActionSet, AsPathPattern, CommunityPattern, PrefixSet};

/// One term of a policy. Its fields are applied in the order given here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PolicyTerm {
    /// Which rules the term is for.
    pub conditions: Conditions,
    /// If set, a matching rule with any other action is rejected.
    pub allow_actions: Option<ActionSet>,
    /// The changes to a matching rule's attributes. Later terms see them.
    pub edits: Edits,
    /// With `None` the rule goes on to the next term.
    pub then: Option<TermDecision>,
}

/// A term's decision, which ends the evaluation of the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TermDecision {
    /// The rule is accepted, as edited so far.
    Accept,
    /// The rule is rejected.
    Reject,
}

/// A term's conditions. All that are set must hold, and each holds if any of its values matches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Conditions {
    /// The rule has a matching community.
    pub community: Option<Vec<CommunityPattern>>,
    /// The rule has one of these actions.
    pub action: Option<ActionSet>,
    /// The AS path matches a pattern.
    pub as_path: Option<Vec<AsPathPattern>>,
    /// The rule came from one of these senders.
    pub from: Option<SenderSet>,
    /// The rule is one of these customers'. [`Self::ANY_CUSTOMER`] stands for every name.
    pub customer: Option<Vec<String>>,
    /// The rule is of one of these families.
    pub family: Option<Vec<Family>>,
    /// The rule has a destination, with no offset, within these prefixes.
    pub destination_within: Option<PrefixSet>,
    /// The rule has a source, with no offset, within these prefixes.
    pub source_within: Option<PrefixSet>,
    /// The destination's length is in a range. If absent or at an offset, its length counts as 0.
    pub destination_length: Option<Vec<RangeInclusive<u8>>>,
    /// The rule has a component of one of these types.
    pub component: Option<ComponentSet>,
}

/// The senders that a term matches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SenderSet {
    /// Whether local rules match.
    pub local: bool,
    /// The prefixes that cover the addresses of the matching neighbours.
    pub neighbors: PrefixSet,
}

/// Changes to a rule's attributes, made in the order of these fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edits {
    /// The actions that replace the rule's own. Holds no other communities.
    pub set_actions: Option<RuleAttributes>,
    /// The communities to remove.
    pub remove_communities: Vec<CommunityPattern>,
    /// The communities to add. Holds no actions.
    pub add_communities: RuleAttributes,
    /// The new LOCAL_PREF.
    pub local_pref: Option<u32>,
}

impl Conditions {
    /// The name that matches the rules of every customer.
    pub const ANY_CUSTOMER: &str = "*";

    /// Tests the condition on whose rule it is. `None` is a rule that is no customer's.
    pub(super) fn matches_customer(&self, customer: Option<&str>) -> bool {
        any_of(&self.customer, |wanted| {
            customer.is_some_and(|name| wanted == name || wanted == Self::ANY_CUSTOMER)
        })
    }

    /// Tests the conditions on sender and attributes, which all rules of an UPDATE share.
    pub(super) fn match_path(&self, from: Option<IpAddr>, path: &PathAttributes) -> bool {
        let is_sender = |senders: &SenderSet| {
            from.map_or(senders.local, |from| senders.neighbors.covers_address(from))
        };
        self.from.as_ref().is_none_or(is_sender)
            && any_of(&self.community, |pattern| pattern.occurs_in(&path.rule))
            && (self.action).is_none_or(|wanted| wanted.overlaps(ActionSet::of(&path.rule)))
            && any_of(&self.as_path, |pattern| pattern.matches(&path.as_path))
    }

    pub(super) fn matches_nlri(&self, nlri: &Nlri) -> bool {
        let is_within = |set: &Option<PrefixSet>, prefix: fn(&Nlri) -> Option<Prefix>| {
            (set.as_ref()).is_none_or(|set| prefix(nlri).is_some_and(|prefix| set.covers(prefix)))
        };
        let length = || {
            let network = nlri.destination().filter(|prefix| prefix.offset() == 0);
            network.map_or(0, |prefix| prefix.length())
        };
        any_of(&self.family, |&family| family == nlri.family())
            && is_within(&self.destination_within, Nlri::destination)
            && is_within(&self.source_within, Nlri::source)
            && any_of(&self.destination_length, |range| range.contains(&length()))
            && (self.component).is_none_or(|set| !set.intersection(nlri.components()).is_empty())
    }
}

/// Returns whether a condition is absent, or holds for one of its values.
pub(super) fn any_of<T>(values: &Option<Vec<T>>, holds: impl Fn(&T) -> bool) -> bool {
    (values.as_ref()).is_none_or(|values| values.iter().any(holds))
}

impl Edits {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn apply(&self, path: &mut PathAttributes) {
        let rule = &mut path.rule;
        if let Some(actions) = &self.set_actions {
            let wanted = &actions.extended_communities;
            (rule.extended_communities).retain(|each| !is_action(each) || wanted.contains(each));
            add(&mut rule.extended_communities, wanted);
            rule.next_hop = actions.next_hop;
            rule.redirect_attribute = actions.redirect_attribute;
        }
        for pattern in &self.remove_communities {
            pattern.remove_from(rule);
        }
        let added = &self.add_communities;
        add(&mut rule.communities, &added.communities);
        add(&mut rule.large_communities, &added.large_communities);
        add(&mut rule.extended_communities, &added.extended_communities);
        path.local_pref = self.local_pref.or(path.local_pref);
    }
}

fn add<T: Copy + PartialEq>(list: &mut Vec<T>, additions: &[T]) {
    for addition in additions {
        if !list.contains(addition) {
            list.push(*addition);
        }
    }
}
